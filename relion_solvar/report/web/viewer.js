// The view of the molecule and its controls: the player, the threshold, the colours and the overlay.

const PLAIN = "#8fb3d9";
const { neutral } = report.colours;
const stateColour = (state) => (state === undefined || centres.length === 1 ? PLAIN : paletteColour(state));

// A function from a number between 0 and 1 to a colour along the `stops`.
function gradient(stops) {
  const table = range(256).map((step) => {
    const along = (step / 256) * (stops.length - 1);
    return new THREE.Color(stops[Math.floor(along)]).lerp(new THREE.Color(stops[Math.floor(along) + 1]), along % 1);
  });
  const colours = table.map((colour) => colour.toArray());
  return (value) => colours[Math.round(255 * clamp(value, 0, 1))];
}

const gradientLegend = (low, stops, high) => [low, swatch(`linear-gradient(to right, ${stops})`, "ramp"), high];

// Ways to colour a surface. `paint` takes a map and its state, and returns the function that isosurface calls.
function byPart() {
  const owner = unpack(report.scene.parts);
  const shades = [neutral, ...range(report.parts.length).map(paletteColour)].map(linearRgb);
  const legend = report.parts.map((_, part) => element("span", {}, swatch(paletteColour(part)), `Part ${part + 1}`));
  return { label: "Part", legend, paint: () => (voxel) => shades[owner[voxel]] };
}

function byVariance() {
  const stops = ["#a9c1dc", "#c3d1df", "#f2d57c", "#ec8a3c", "#b3202c"];
  const shade = gradient(stops);
  let spread = null;
  function paint() {
    spread ??= relativeSpread();
    return (voxel) => shade(spread[voxel]);
  }
  return { label: "Variance", legend: gradientLegend("low", stops, "high variance"), paint };
}

function byChange() {
  const stops = ["#1a4dd9", neutral, "#cc1a1a"];
  const shade = gradient(stops);
  const paint = (map) => (voxel) =>
    shade(0.5 + (map[voxel] - mean.scale * mean.values[voxel]) / (2 * report.scene.level));
  return { label: "Change from the mean", legend: gradientLegend("less density", stops, "more"), paint };
}

function byState() {
  function paint(_, state) {
    const shade = linearRgb(stateColour(state));
    return () => shade;
  }
  return { label: "State", legend: [], paint };
}

const paints = [...(report.scene.parts ? [byPart()] : []), ...(rank ? [byVariance(), byChange()] : []), byState()];
const overlays = [
  { label: "Nothing" },
  { label: "The mean", latent: origin, colour: "#8a939d" },
  ...centres.map((latent, state) => ({ label: stateName(state), latent, colour: stateColour(state) })),
];
const chosenPaint = menu("paint", paints, () => announce("look"));
const chosenOverlay = menu("overlay", overlays, () => {
  if (chosenOverlay().latent) byId("paint").value = paints.length - 1; // two plain colours are told apart best
  announce("look");
});
const chosenMotion = menu("motion", motions, () => play());

function lookOf(state) {
  return {
    level: report.scene.level * byId("threshold").valueAsNumber,
    painter: (map) => chosenPaint().paint(map, state),
    other: chosenOverlay().latent ? chosenOverlay() : null,
  };
}

// Turning the molecule needs no new surface.
let isStale = true;
const drawMolecule = oncePerFrame(() => {
  const look = lookOf(current.state);
  if (isStale) view.set(current.latent, look);
  isStale = false;
  view.draw();
  const overlaid = look.other
    ? [element("span", {}, swatch(look.other.colour), `${look.other.label}, see-through`)]
    : [];
  byId("surface-legend").replaceChildren(...chosenPaint().legend, ...overlaid);
  byId("showing").textContent = current.caption;
  byId("level").textContent = look.level.toPrecision(3);
});
const solid = solidView(byId("molecule"), () => {
  drawMolecule();
  announce("camera");
});
const view = solid ?? flatView(byId("molecule"));

let frameRequest = null;

function showPosition(position) {
  byId("position").value = position;
  show(chosenMotion().at(position));
}

// A path opens at its first state. Classes open on the one with the most density, which has the most parts.
function showFirst() {
  if (report.paths.length || centres.length === 1) return show(stateChoice(report.paths[0]?.first ?? 0));
  const masses = components.map(({ values, scale }) => scale * values.reduce((sum, value) => sum + value, 0));
  const gains = centres.map((centre) => centre.reduce((sum, value, j) => sum + value * masses[j], 0));
  showPosition((gains.indexOf(Math.max(...gains)) + 0.5) / centres.length);
}

function pause() {
  cancelAnimationFrame(frameRequest);
  frameRequest = null;
  byId("play").textContent = "Play";
}

// A loop plays round and round, and any other motion back and forth.
function play() {
  pause();
  const { isLoop, seconds } = chosenMotion();
  const [start, from] = [performance.now(), byId("position").valueAsNumber];
  function advance() {
    const travelled = from + (performance.now() - start) / 1000 / seconds;
    showPosition(isLoop ? travelled % 1 : 1 - Math.abs((travelled % 2) - 1));
    frameRequest = requestAnimationFrame(advance);
  }
  advance();
  byId("play").textContent = "Pause";
}

// Show a map that was chosen elsewhere on the page. The slider goes to the nearest map of its motion.
function hold(choice) {
  pause();
  const apart = range(201).map((step) =>
    Math.hypot(
      ...chosenMotion()
        .at(step / 200)
        .latent.map((z, j) => z - choice.latent[j]),
    ),
  );
  byId("position").value = apart.indexOf(Math.min(...apart)) / 200;
  show(choice);
}

const revealViewer = () => byId("stage").scrollIntoView({ block: "nearest" });

for (const change of ["map", "look"]) {
  when(change, () => {
    isStale = true;
    drawMolecule();
  });
}
byId("play").onclick = () => (frameRequest ? pause() : play());
byId("position").oninput = () => {
  pause();
  showPosition(byId("position").valueAsNumber);
};
byId("threshold").oninput = () => announce("look");
byId("reset-view").onclick = () => view.reset();
byId("save-picture").onclick = () => download(`${current.caption.split("\n")[0]}.png`, byId("molecule").toDataURL());
// Variance says nothing where it is noise, or where whole molecules differ.
const isAllChanging = report.parts.length && !report.scene.parts && !report.paths.length;
if (isAllChanging || !report.components.supported.includes(true)) byId("paint").value = paints.length - 1;
if (!solid) hideAll(".solid");
byId("flat-note").hidden = Boolean(solid);
