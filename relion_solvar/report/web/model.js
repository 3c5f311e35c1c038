// The linear model's maps, and which one is on show. Maps are cubes of `side` voxels, with x fastest and z slowest.

const [mean, ...components] = report.scene.maps.map((map) => ({ values: unpack(map), scale: map.scale }));
const side = Math.round(Math.cbrt(mean.values.length));
const { centres, patterns } = report.states;
const origin = Array(rank).fill(0);

function mapAt(latent) {
  const map = new Float32Array(side ** 3);
  [1, ...latent].forEach((weight, index) => {
    const { values, scale } = index ? components[index - 1] : mean;
    const factor = weight * scale;
    if (factor) for (let i = 0; i < map.length; i++) map[i] += factor * values[i];
  });
  return map;
}

// Each voxel's standard deviation, over the highest that is usual on the states' surfaces. It peaks beneath them, so a
// scale set by the peak would leave them pale. The floor keeps a surface pale if only the inside varies.
function relativeSpread() {
  const variance = new Float32Array(side ** 3);
  for (const { values, scale } of components) {
    for (let i = 0; i < variance.length; i++) variance[i] += (scale * values[i]) ** 2;
  }
  const onSurfaces = [];
  for (const centre of [centres[0], centres.at(-1)]) {
    mapAt(centre).forEach((value, i) => Math.abs(value / report.scene.level - 1) < 0.2 && onSurfaces.push(variance[i]));
  }
  const usual = Float32Array.from(onSurfaces).sort()[Math.floor(0.95 * onSurfaces.length)] ?? 0;
  const full = Math.max(usual, 0.02 * variance.reduce((most, value) => Math.max(most, value))) || 1;
  return variance.map((value) => Math.sqrt(value / full));
}

// What is on show: a `latent` point and its `caption`; its `state` if it is a centre; its `place` if it was picked.
let current = null;

function show(choice) {
  current = choice;
  announce("map");
}

const shortPattern = (state) => (patterns?.[state].length < 16 ? patterns[state] : ""); // the table has longer ones
const stateName = (state) => `State ${state + 1}${shortPattern(state) && ` (${shortPattern(state)})`}`;
const stateCell = (state, heading) => report.states.table[state + 1][report.states.table[0].indexOf(heading)];

function stateChoice(state) {
  const figures = `${stateCell(state, "Population")}, ${stateCell(state, "Particles")} particles`;
  const caption = centres.length > 1 ? `${stateName(state)}\n${figures}` : "The mean map";
  return { latent: centres[state], state, caption };
}

// What can be played. `at` takes a position from 0 to 1 to a choice for `show`.
const motions = [
  ...report.paths.map(pathMotion),
  ...(centres.length > 1 ? [stateMotion()] : []),
  ...range(rank).map(componentMotion),
];

function pathMotion({ path, first, last, closed }) {
  const label = `Fitted path${last > first ? `, states ${first + 1} to ${last + 1}` : ` in state ${first + 1}`}`;
  function at(position) {
    const steps = position * (path.length - 1);
    const before = Math.min(Math.floor(steps), path.length - 2);
    const latent = path[before].map((value, j) => value + (steps - before) * (path[before + 1][j] - value));
    return { latent, caption: `${label}\n${Math.round(100 * position)}% of the way` };
  }
  return { label, at, isLoop: closed, seconds: closed ? 5 : 3 };
}

// It jumps, because nothing shows that a map between two states exists.
function stateMotion() {
  const at = (position) => stateChoice(Math.min(Math.floor(position * centres.length), centres.length - 1));
  return { label: "State by state", at, isLoop: true, seconds: 0.7 * centres.length };
}

function componentMotion(index) {
  const label = `Component ${index + 1}${report.components.supported[index] ? "" : " (noise)"}`;
  function at(position) {
    const value = 4 * position - 2;
    return { latent: origin.map((_, j) => (j === index ? value : 0)), caption: `${label}\n${value.toFixed(2)} s.d.` };
  }
  return { label, at, isLoop: false, seconds: 1.5 };
}
