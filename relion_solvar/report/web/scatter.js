// The plot of the particles. ECharts draws its axes. The points are drawn here, one by one in their random order,
// because ECharts would draw colour after colour, and the last would cover the others.

const GRID = { left: 56, right: 12, top: 10, bottom: 44 };
const BADGE = 10; // radius in pixels
const axisChart = echarts.init(byId("axes"));
const [chosenX, chosenY] = ["x-axis", "y-axis"].map((id) => menu(id, axes, () => resetZoom()));
const chosenAxes = () => [chosenX(), chosenY()];

let limits = null; // [low, high] of each axis
let frame = null; // the plotting area in pixels
let badges = []; // { state, pixel: its centre, at: where its number stands }
let stroke = null; // the pixels of a lasso that is being drawn

const toPixel = ([x, y]) => [
  frame.left + (frame.width * (x - limits[0][0])) / (limits[0][1] - limits[0][0]),
  frame.top + (frame.height * (limits[1][1] - y)) / (limits[1][1] - limits[1][0]),
];
const toPlace = ([x, y]) => [
  limits[0][0] + ((x - frame.left) / frame.width) * (limits[0][1] - limits[0][0]),
  limits[1][1] - ((y - frame.top) / frame.height) * (limits[1][1] - limits[1][0]),
];
const pixelsApart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

function fullLimits(axis) {
  const ofStates = isLatent(axis) ? centres.map((centre) => centre[axes.indexOf(axis)]) : [];
  const [low, high] = [Math.min, Math.max].map((pick) =>
    pick(
      axis.values.reduce((a, b) => pick(a, b)),
      ...ofStates,
    ),
  );
  const margin = 0.05 * (high - low) || 1;
  return [low - margin, high + margin];
}

function setLimits(next) {
  limits = next;
  drawScatter();
}

const resetZoom = () => setLimits(chosenAxes().map(fullLimits));

function penInFrame(id) {
  const pen = freshPen(byId(id));
  pen.rect(frame.left, frame.top, frame.width, frame.height);
  pen.clip();
  return pen;
}

// A layer that these axes cannot show has its box greyed.
function isLayerOn(name, isPossible = true) {
  byId(`layer-${name}`).disabled = !isPossible;
  return isPossible && byId(`layer-${name}`).checked;
}

function drawAxes() {
  const [xAxis, yAxis] = chosenAxes().map(({ label }, k) => {
    const [min, max] = limits[k];
    return chartAxis(label, k ? 40 : 28, { min, max, axisLabel: { showMinLabel: false, showMaxLabel: false } });
  });
  axisChart.resize();
  axisChart.setOption({ animation: false, grid: { ...GRID, outerBoundsMode: "none" }, xAxis, yAxis });
}

function drawDots(pen) {
  const [x, y] = chosenAxes();
  const size = shown < 2000 ? 4.5 : shown < 12000 ? 3 : 2;
  for (let row = 0; row < shown; row++) {
    if (!isVisible(row)) continue;
    const [left, top] = toPixel([x.values[row], y.values[row]]);
    pen.globalAlpha = selection && !selection.rows.has(row) ? 0.1 : 0.8;
    pen.fillStyle = classes.colours[classes.values[row]];
    pen.fillRect(left - size / 2, top - size / 2, size, size);
  }
  pen.globalAlpha = 1;
}

function drawDensity(pen, isShaded) {
  const both = densityOn(chosenAxes());
  const across = isLatent(chosenY()) ? null : densityOn([chosenX()]);
  if (!isLayerOn("density", Boolean(both ?? across))) return;
  Object.assign(pen, { strokeStyle: "rgba(28, 37, 48, 0.65)", lineWidth: 0.9 });
  if (both) drawContours(pen, frame, (pixel) => both(...toPlace(pixel)), isShaded);
  else drawCurve(pen, frame, (pixel) => across(toPlace(pixel)[0]));
}

// A number that would cover another moves outwards on a spiral, and keeps a line to its centre.
function placeBadges() {
  badges = [];
  if (!isLayerOn("states", centres.length > 1)) return;
  centres.forEach((latent, state) => {
    const pixel = toPixel(placeOf(chosenAxes(), { latent, state }));
    if (!pixel.every(Number.isFinite) || (chosenColouring() === colourings[0] && hiddenClasses.has(state))) return;
    let at = pixel;
    for (let step = 1; badges.some((other) => pixelsApart(other.at, at) < 2 * BADGE); step++) {
      at = [Math.cos, Math.sin].map((wave, k) => pixel[k] + 5 * Math.sqrt(step) * wave(2.4 * step));
    }
    badges.push({ state, pixel, at });
  });
}

function trace(pen, pixels, strokeStyle, lineWidth) {
  pen.beginPath();
  pixels.forEach((pixel) => pen.lineTo(...pixel));
  Object.assign(pen, { strokeStyle, lineWidth, lineJoin: "round" }).stroke();
}

function ring(pen, pixel, radius, strokeStyle, lineWidth) {
  pen.beginPath();
  pen.arc(...pixel, radius, 0, 2 * Math.PI);
  Object.assign(pen, { strokeStyle, lineWidth }).stroke();
}

// What lies over the points, on a canvas of its own, so that a movie does not draw them again.
const drawMarks = oncePerFrame(() => {
  const [pen, pair] = [penInFrame("marks"), chosenAxes()];
  if (isLayerOn("path", report.paths.length > 0 && pair.every(isLatent))) {
    for (const { path } of report.paths) {
      const pixels = path.map((latent) => toPixel(placeOf(pair, { latent })));
      trace(pen, pixels, "#ffffff", 4.5);
      trace(pen, pixels, INK, 2);
    }
  }
  badges.forEach(({ pixel, at }) => trace(pen, [pixel, at], INK, 1));
  Object.assign(pen, { font: "600 11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  for (const { state, at } of badges) {
    ring(pen, at, BADGE - 1, paletteColour(state), 4);
    Object.assign(pen, { fillStyle: "#ffffff" }).fill();
    Object.assign(pen, { fillStyle: INK }).fillText(state + 1, at[0], at[1] + 0.5);
  }
  const outline = stroke ?? (selection?.on.every((axis, k) => axis === pair[k]) && selection.polygon.map(toPixel));
  if (outline) trace(pen, [...outline, outline[0]], INK, 1.5);
  if (!rank) return;
  const badge = badges.find(({ state }) => state === current.state);
  const here = badge?.at ?? toPixel(placeOf(pair, current));
  ring(pen, here, badge ? BADGE + 4 : 7, "#ffffff", 6);
  ring(pen, here, badge ? BADGE + 4 : 7, "#e0162b", 3);
});

function measureFrame() {
  const { clientWidth, clientHeight } = byId("scatter");
  frame = { ...GRID, width: clientWidth - GRID.left - GRID.right, height: clientHeight - GRID.top - GRID.bottom };
}

const drawScatter = oncePerFrame(() => {
  measureFrame();
  drawAxes();
  const [pen, hasDots] = [penInFrame("dots"), isLayerOn("dots")];
  if (hasDots) drawDots(pen);
  drawDensity(pen, !hasDots);
  placeBadges();
  drawMarks();
});

byId("y-axis").value = 1;
document.querySelector(".layers").onchange = drawScatter;
when("colours", drawScatter);
when("selection", drawScatter);
when("map", drawMarks);
if (shown < report.points.total) {
  byId("thinning").append(
    `${count(shown)} of ${count(report.points.total)} particles are shown. A lasso applies to all.`,
  );
}
