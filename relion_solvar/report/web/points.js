// The particles on show, and the way between a place in their plot and a point of the model.

const withValues = (column) => ({ ...column, values: unpack(column.values) });
const axes = report.points.axes.map(withValues); // the first `rank` of them are the latents
const stateOf = unpack(report.points.state);
const reason = withValues(report.points.reason);
const particleNames = JSON.parse(fflate.strFromU8(unzip(report.points.names))); // image and micrograph, in two lines
const shown = stateOf.length;
const isRejected = (row) => reason.values[row] > 0;
const keptRows = range(shown).filter((row) => !isRejected(row));
const isLatent = (axis) => axes.indexOf(axis) < rank;

const NEIGHBOURS = clamp(Math.round(keptRows.length / 100), 5, 100); // whose latents are averaged
const FAR_PIXELS = 25; // from the nearest particle, in the whole plot, beyond which a map is an extrapolation

// Those of the `rows` with the least `distance`, nearest first.
function nearestRows(distance, rows = keptRows) {
  const distances = Float32Array.from(rows, distance);
  const limit = distances.slice().sort()[Math.min(NEIGHBOURS, rows.length) - 1];
  const near = range(rows.length).filter((index) => distances[index] <= limit);
  return near.sort((a, b) => distances[a] - distances[b]).map((index) => rows[index]);
}

const medianOf = (axis, rows) => Float32Array.from(rows, (row) => axis.values[row]).sort()[rows.length >> 1];

// Latent j, were all `rows` in one conformation. Noise pulls each particle's own estimate towards 0, and together they
// undo that. Neighbours in the UMAP were chosen for their noise as well, so they get their plain mean.
function sharedLatent(j, rows, isUmap) {
  const variance = isUmap ? 0 : report.points.variances[j];
  return rows.reduce((sum, row) => sum + axes[j].values[row], 0) / (rows.length * (1 - variance) + variance || 1);
}

// The map at a `place` on two axes, where a pixel spans `pixel`. The latents that the place does not give are those
// of the particles round it, so that a curved motion is followed.
function choiceAt([x, y], place, pixel) {
  const distance = (row) => Math.hypot((x.values[row] - place[0]) / pixel[0], (y.values[row] - place[1]) / pixel[1]);
  const rows = nearestRows(distance);
  const isUmap = [x, y].some(({ name }) => name.startsWith("umap"));
  const latent = origin.map((_, j) => place[[x, y].indexOf(axes[j])] ?? sharedLatent(j, rows, isUmap));
  const where = [x, y].map(({ label }, k) => `${label.replace(/ \(.*/, "")} = ${place[k].toFixed(2)}`).join(", ");
  const caution = distance(rows[0]) < FAR_PIXELS ? "" : "\nNo particle lies here, so this map may not exist.";
  return { latent, caption: `The model at this point\n${where}${caution}`, place, on: [x, y] };
}

const members = centres.map(() => []);
keptRows.forEach((row) => members[stateOf[row]].push(row));

// Where a choice lies on a `pair` of axes. On one that is no latent, it lies among the particles that are most like it.
function placeOf(pair, { latent, state, place, on }) {
  if (on?.every((axis, k) => axis === pair[k])) return place;
  const distance = (row) => latent.reduce((sum, value, j) => sum + (axes[j].values[row] - value) ** 2, 0);
  const rows = pair.every(isLatent) ? [] : nearestRows(distance, members[state]);
  return pair.map((axis) => (isLatent(axis) ? latent[axes.indexOf(axis)] : medianOf(axis, rows)));
}
