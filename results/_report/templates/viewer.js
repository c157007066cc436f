// Three linked planes. viewer.py packs the data, on a box whose axes run right, front and up.
(async () => {
  "use strict";
  const part = name => document.getElementById(`viewer-${name}`);
  const root = document.getElementById("viewer");
  const data = JSON.parse(part("data").textContent);
  const canvases = [...root.querySelectorAll("canvas")];
  const PLANE_AXES = [[1, 2], [0, 2], [0, 1]];  // across and up, for a cut along x, y or z
  const CANVAS_SIDE = 720;
  const ANATOMY_BRIGHTNESS = 3;  // from six bits to a grey that leaves colours the brightest

  // Reading the data

  const volume = shape => shape[0] * shape[1] * shape[2];
  const offset = (shape, [x, y, z]) => (x * shape[1] + y) * shape[2] + z;
  const transform = (matrix, [x, y, z]) => matrix.map(([a, b, c, d]) => a * x + b * y + c * z + d);

  async function unpack(text, count) {
    const letters = atob(text), packed = new Uint8Array(letters.length);
    for (let i = 0; i < packed.length; i++) packed[i] = letters.charCodeAt(i);
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    if (bytes.length === count) return bytes;
    const numbers = new Uint32Array(count);
    for (let start = 0, shift = 0; start < bytes.length; start += count, shift += 8) {
      for (let i = 0; i < count; i++) numbers[i] |= bytes[start + i] << shift;
    }
    return numbers;
  }

  async function open(layer) {
    const values = {};
    for (const [stat, {codes, decimals}] of Object.entries(layer.stats)) {
      const steps = code => code % 2 ? (code - 1) / 2 : -code / 2;
      values[stat] = Float64Array.from(
        await unpack(codes, data.size), code => code ? steps(code) / 10 ** decimals : NaN);
    }
    const firstRates = await Promise.all(layer.tests.map(test => unpack(test.firstRate, data.size)));
    const palette = layer.colours.map(hex => [1, 3, 5].map(at => parseInt(hex.slice(at, at + 2), 16)));
    return {...layer, values, firstRates, palette};
  }

  let counted = 0;
  const voxels = Int32Array.from(await unpack(data.mask, volume(data.shape)), inside => inside ? counted++ : -1);
  const background = await unpack(data.background.sixBits, volume(data.background.shape));
  const regions = data.atlas && await unpack(data.atlas.regions, data.size);

  // What is shown

  let layer, cursor;
  const rate = () => part("rate").valueAsNumber;
  const least = () => part("least").valueAsNumber || 0;
  const firstRate = () => layer.firstRates[part("test").selectedIndex];

  function spell(value, decimals) {
    if (Number.isNaN(value)) return "–";
    const text = value.toFixed(Math.max(decimals, 0));
    return Number(text) ? text.replace("-", "−") : text.replace("-", "");
  }

  const millimetres = value => spell(value, 1).replace(/\.0$/, "");

  // Returns what gives a voxel's colour. Voxels that no test selected fade with their size.
  function painter() {
    const values = layer.values[layer.main], first = firstRate(), limit = rate(), floor = least();
    const showsRest = !first || part("rest").checked, last = layer.palette.length - 1;
    const [low, high] = layer.limits;
    return voxel => {
      const size = Math.abs(values[voxel]), isSelected = first && first[voxel] <= limit;
      if (!(size >= floor) || !(isSelected || showsRest)) return null;
      const row = Math.floor((values[voxel] - low) / (high - low) * layer.palette.length);
      const opacity = isSelected ? 1 : Math.min(2 * size / high, 1) * (first ? 0.45 : 1);
      return [...layer.palette[Math.min(Math.max(row, 0), last)], 255 * opacity];
    };
  }

  function drawSlice(context, shape, axis, colourAt, isSmooth) {
    const [across, up] = PLANE_AXES[axis], image = new ImageData(shape[across], shape[up]), place = [];
    place[axis] = Math.floor((cursor[axis] + 0.5) * shape[axis] / data.shape[axis]);
    for (let row = 0; row < image.height; row++) {
      for (let column = 0; column < image.width; column++) {
        place[across] = column;
        place[up] = image.height - 1 - row;
        const colour = colourAt(offset(shape, place));
        if (colour) image.data.set(colour, 4 * (row * image.width + column));
      }
    }
    const small = Object.assign(document.createElement("canvas"), {width: image.width, height: image.height});
    small.getContext("2d").putImageData(image, 0, 0);
    context.imageSmoothingEnabled = isSmooth;
    context.drawImage(small, 0, 0, context.canvas.width, context.canvas.height);
  }

  function drawCursor(context, axis) {
    const [across, up] = PLANE_AXES[axis], {width, height} = context.canvas;
    const x = (cursor[across] + 0.5) * width / data.shape[across];
    const y = height - (cursor[up] + 0.5) * height / data.shape[up];
    const gap = 6 + width / data.shape[across] / 2;
    Object.assign(context, {strokeStyle: "#5dff9bb0", lineWidth: 2});
    context.stroke(new Path2D(
      `M0 ${y}H${x - gap}M${x + gap} ${y}H${width}M${x} 0V${y - gap}M${x} ${y + gap}V${height}`));
  }

  function element(tag, ...children) {
    const made = document.createElement(tag);
    made.append(...children);  // strings stay text
    return made;
  }

  function showValues() {
    const voxel = voxels[offset(data.shape, cursor)], first = firstRate();
    const at = stat => voxel < 0 ? NaN : layer.values[stat][voxel];
    const facts = [["Voxel", transform(data.toGrid, cursor).map(Math.round).join(", ")]];
    for (const stat of new Set([layer.main, ...Object.keys(layer.stats)])) {
      const {label, decimals, isProbability} = layer.stats[stat], value = at(stat);
      const bound = isProbability && {0: "< 0.001", 1: "> 0.999"}[value];
      facts.push([label, bound || spell(value, decimals)]);
      if (stat === "effect_sd") {
        const ends = [-1.96, 1.96].map(z => spell(at("effect") + z * value, decimals));
        facts.push(["95% interval (± 1.96 SD)", Number.isNaN(value) ? "–" : ends.join(" to ")]);
      }
    }
    if (voxel < 0 || first) {
      facts.push(["Selected", voxel < 0 ? "not in the mask" : first[voxel] <= rate() ? "yes" : "no"]);
    }
    if (regions) facts.push(["Region", data.atlas.names[regions[voxel] - 1] ?? "–"]);
    part("values").replaceChildren(
      ...facts.map(([label, text]) => element("div", element("dt", label), element("dd", text))));
  }

  function showCount() {
    const first = firstRate(), values = layer.values[layer.main], limit = rate(), floor = least();
    part("rate-text").value = data.rates[limit];
    part("rate").setAttribute("aria-valuetext", data.rates[limit]);
    let selected = 0, falling = 0, large = 0;
    for (let voxel = 0; first && voxel < data.size; voxel++) {
      if (first[voxel] > limit) continue;
      selected++;
      falling += values[voxel] < 0;
      large += Math.abs(values[voxel]) >= floor;
    }
    const whole = number => number.toLocaleString("en");
    const sentences = [
      `${whole(selected)} of ${whole(data.size)} voxels are selected at a false discovery rate of ${data.rates[limit]}`
        + (falling ? `, ${whole(falling)} of them below zero` : ""),
      floor > 0 && `The ${whole(large)} that reach a size of ${floor} are shown; the rate is that of the whole selection`,
      layer.isPartial && "To keep the page small, it has values only for voxels that some rate selects",
    ];
    part("count").textContent = first ? `${sentences.filter(Boolean).join(". ")}.` : "";
  }

  function draw() {
    const paint = painter(), world = transform(data.toWorld, cursor).map(millimetres);
    const grey = at => [0, 0, 0].fill(ANATOMY_BRIGHTNESS * background[at]).concat(255);
    canvases.forEach((canvas, axis) => {
      const context = canvas.getContext("2d");
      drawSlice(context, data.background.shape, axis, grey, true);
      drawSlice(context, data.shape, axis, at => voxels[at] < 0 ? null : paint(voxels[at]), false);
      drawCursor(context, axis);
      canvas.parentNode.querySelector("span").textContent = `${"xyz"[axis]} = ${world[axis]}`;
    });
    part("place").value = world.join(", ");
    part("place").removeAttribute("aria-invalid");
    showValues();
  }

  // What the reader does

  const nearest = world => transform(data.fromWorld, world).map(Math.round);
  const within = place => place.map((at, axis) => Math.min(Math.max(at, 0), data.shape[axis] - 1));

  function moveTo(place) {
    cursor = within(place);
    draw();
  }

  function refresh() {
    const test = layer.tests[part("test").selectedIndex];
    part("rate").disabled = !test || test.isFixed;
    if (test?.isFixed) part("rate").value = data.rate;
    showCount();
    draw();
  }

  async function choose(index, world) {
    root.setAttribute("aria-busy", true);
    part("layer").selectedIndex = index;
    const opened = await open(data.layers[index]), asked = part("test").value;
    if (part("layer").selectedIndex !== index) return;  // a later choice has overtaken this one
    layer = opened;
    part("test").replaceChildren(...layer.tests.map(({label}) => new Option(label, label, false, label === asked)));
    part("test").parentNode.hidden = layer.tests.length < 2;
    for (const name of ["rate", "rest"]) part(name).parentNode.hidden = !layer.tests.length;
    root.querySelector(".legend > span").textContent = layer.stats[layer.main].label;
    root.querySelector(".bar div").style.background = `linear-gradient(90deg, ${layer.colours})`;
    root.querySelector(".bar p").replaceChildren(...layer.ticks.map(tick => element("span", tick)));
    if (world) cursor = within(nearest(world));
    refresh();
    root.setAttribute("aria-busy", false);
  }

  function goToTypedPlace() {
    const words = part("place").value.replace(/[−–]/g, "-").match(/-?(\d+\.?\d*|\.\d+)/g) ?? [];
    const place = words.length === 3 && nearest(words.map(Number));
    if (place && within(place).every((at, axis) => at === place[axis])) moveTo(place);
    else part("place").setAttribute("aria-invalid", true);
  }

  function listenTo(canvas, axis) {
    const [across, up] = PLANE_AXES[axis];
    const follow = event => {
      const box = canvas.getBoundingClientRect(), place = [...cursor];
      place[across] = Math.floor((event.clientX - box.left) / box.width * data.shape[across]);
      place[up] = Math.floor((box.bottom - event.clientY) / box.height * data.shape[up]);
      moveTo(place);
    };
    canvas.addEventListener("pointerdown", event => {
      if (event.isTrusted) canvas.setPointerCapture(event.pointerId);
      follow(event);
    });
    canvas.addEventListener("pointermove", event => canvas.hasPointerCapture(event.pointerId) && follow(event));
    const moves = {ArrowLeft: [across, -1], ArrowRight: [across, 1], ArrowDown: [up, -1], ArrowUp: [up, 1],
                   PageDown: [axis, -1], PageUp: [axis, 1]};
    canvas.addEventListener("keydown", event => {
      if (!(event.key in moves) || event.altKey || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      const [along, step] = moves[event.key];
      moveTo(cursor.map((at, own) => own === along ? at + step : at));
    });
  }

  async function jumpToRow(event) {
    const row = event.target.closest("tr[data-place]");
    if (!row || (event.target.tagName !== "BUTTON" && String(getSelection()))) return;  // text is being copied
    const name = row.dataset.name ?? row.closest(".tab")?.querySelector("h3").textContent;
    const index = data.layers.findIndex(one => one.name === name && one.subject === null);
    root.scrollIntoView({block: "center"});
    canvases.findLast(canvas => !canvas.parentNode.hidden).focus({preventScroll: true});
    await choose(index < 0 ? part("layer").selectedIndex : index, row.dataset.place.split(" ").map(Number));
  }

  // Starting

  const sides = data.shape.map((length, axis) => length * data.spacing[axis]);
  const isBroad = PLANE_AXES.map(axes => axes.every(axis => data.shape[axis] > 1));
  canvases.forEach((canvas, axis) => {
    const [width, height] = PLANE_AXES[axis].map(own => Math.ceil(CANVAS_SIDE * sides[own] / Math.max(...sides)));
    Object.assign(canvas, {width, height});
    canvas.parentNode.style.cssText = `--width: ${width}; --shape: ${width / height}`;
    canvas.parentNode.hidden = isBroad.includes(true) && !isBroad[axis];
  });
  part("layer").append(...data.layers.map(({name, subject}) => new Option(subject ? `${name} · ${subject}` : name)));
  await choose(0, data.layers[0].peak);
  canvases.forEach(listenTo);
  part("layer").addEventListener("change", event => choose(event.target.selectedIndex));
  for (const name of ["test", "rate", "least", "rest"]) part(name).addEventListener("input", refresh);
  part("place").addEventListener("change", goToTypedPlace);
  document.addEventListener("click", jumpToRow);
})();
