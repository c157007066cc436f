"""The participants table, formulas and the files of a population study."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from boldjax.study import InputError
from boldjax.study._population.design import plan_design
from boldjax.study._population.effect_maps import Request, load_effect_maps
from boldjax.study._population.origins import origin_of

PEOPLE = [f"sub-{number:02}" for number in range(1, 9)]
AGE = np.array([20, 31, 45, 28, 52, 39, 60, 24]) + 0.5
TABLE = pd.DataFrame({"participant_id": PEOPLE, "group": ["pâtient", "control"] * 4, "age": AGE})


def coefficients(design, values):
    return {
        term: value
        for one in design.strata()
        for term, value in zip(
            one.terms, np.linalg.pinv(one.matrix) @ one.combination @ values, strict=True
        )
    }


def test_terms_are_the_mean_the_slope_and_the_difference_from_the_reference():
    values = 3.0 * (TABLE["group"] == "pâtient").to_numpy() + 0.5 * AGE
    found = coefficients(plan_design(PEOPLE, TABLE[::-1], "group * age"), values)
    expected = {"": values.mean(), "group[pâtient]": 3, "age": 0.5, "group[pâtient]:age": 0}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("separator", "decimal"), [("\t", "."), (",", "."), (";", ","), ("\t", ",")]
)
def test_the_table_reads_the_same_however_it_was_saved(tmp_path, encoding, separator, decimal):
    saved = TABLE.assign(participant_id=range(1, 9)).rename(columns={"participant_id": "Subject"})
    saved.to_csv(tmp_path / "p.csv", sep=separator, decimal=decimal, encoding=encoding, index=False)
    design = plan_design(PEOPLE, tmp_path / "p.csv", "group + age")
    np.testing.assert_array_equal(design.variables["age"], AGE)
    assert design.variables["group"].tolist() == TABLE["group"].tolist()


@pytest.mark.parametrize(
    ("table", "formula", "message"),
    [
        (TABLE[1:], None, "no row for 'sub-01'"),
        (pd.concat([TABLE, TABLE[2:3]]), None, "'sub-03' has more than one row"),
        (TABLE.assign(age=[*AGE[:7], np.nan]), "age", "'age' is missing for 'sub-08'"),
        (TABLE.assign(age=[*AGE[:7], "2o"]), "age", "is not a number"),
        (TABLE.assign(group=[*"aaaabbbc"]), "group", "'c' of 'group' has only one member, sub-08"),
        (TABLE.assign(group=[*"aaaabbBB"]), "group", "differs only in case"),
        (TABLE.assign(group="a"), "group", "same 'group'"),
        (TABLE.assign(months=12 * AGE), "age + months", "'age', 'months' are collinear"),
        (TABLE, "age + print(1)", "no such column"),
        (TABLE, "age - 1", "no such column"),
        (TABLE, "age +", "lacks a name"),
        (None, "age", "--participants"),
    ],
)
def test_a_faulty_design_is_refused_plainly(table, formula, message):
    with pytest.raises(InputError, match=message):
        plan_design(PEOPLE, table, formula)


def test_a_row_without_a_map_is_named():
    assert "no map was given for 'sub-08'" in plan_design(PEOPLE[:7], TABLE).warnings[0]


def test_a_participant_counts_once_and_is_compared_with_themselves():
    maps = [origin_of(f"{who}_ses-{visit}_cope.nii") for who in PEOPLE for visit in ("a", "b")]
    later, patient = np.tile([0.0, 1.0], 8), np.repeat([1.0, 0.0] * 4, 2)
    values = np.repeat(AGE, 2) + later * (2 + 4 * patient)
    averaged = plan_design(maps, TABLE)
    assert averaged.strata()[0].participants == PEOPLE
    assert "averaged" in averaged.warnings[0]
    long = TABLE.loc[TABLE.index.repeat(2)].assign(session=["b", "a"] * 8)
    for table in (TABLE, long):
        found = coefficients(plan_design(maps, table, "group * session"), values)
        assert found["session[b]"] == pytest.approx(4)
        assert found["group[pâtient]:session[b]"] == pytest.approx(4)
    unpaired = plan_design(maps[1:], TABLE, "session")
    assert unpaired.strata()[1].participants == PEOPLE[1:]
    assert "'sub-01' lack" in unpaired.warnings[0]


def save(path, values, intent=None):
    image = nib.Nifti1Image(np.float32(values), np.eye(4))
    if intent:
        image.header.set_intent(intent)
    path.parent.mkdir(exist_ok=True)
    nib.save(image, path)
    return path


def read(maps, variances=None, participants=None):
    return load_effect_maps(maps, variances, "effect", Request(None, participants, None, 0.8, True))


def test_files_are_paired_by_label_and_gaps_are_missing(tmp_path):
    values, variance = np.random.default_rng(0).uniform(1, 2, (2, 8, 3, 3, 3))
    values[:, 0], values[2, 2], values[:3, 1, 1, 1] = 0, 0, np.nan
    files = [
        [save(tmp_path / who / name, one) for who, one in zip(PEOPLE, stack, strict=True)]
        for name, stack in (("cope1.nii", values), ("varcope1.nii", variance))
    ]
    sample = read(files[0], files[1][::-1], TABLE)
    estimate, error = sample.estimates["effect"]
    assert sample.space.size == 17
    np.testing.assert_allclose(error**2, variance[:, sample.space.mask], rtol=1e-5)
    assert np.isnan(estimate).sum(axis=1).tolist() == [0, 0, 9, 0, 0, 0, 0, 0]
    with pytest.raises(InputError, match="is a duplicate of"):
        read([*files[0], files[0][0]])
    with pytest.raises(InputError, match="holds variances"):
        read(files[1])
    with pytest.raises(InputError, match="8 maps but 7 variances"):
        read(files[0], files[1][1:])


@pytest.mark.parametrize(
    ("name", "intent"),
    [("zstat1", None), ("spmT_0001", None), ("a_stat-t_statmap", None), ("a", "z score")],
)
def test_a_test_statistic_is_not_an_effect(tmp_path, name, intent):
    path = save(tmp_path / f"{name}.nii", np.random.default_rng(0).random((3, 3, 3, 8)), intent)
    with pytest.raises(InputError, match="is a z, t, F or p map"):
        read(path)
