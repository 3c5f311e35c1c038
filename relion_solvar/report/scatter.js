// The scatter plot of the particles, and its lasso.

const RAMP = ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#e8d419"];
const REJECTED = "#59626c";
const points = report.points;
const shown = points.images.length;
const withValues = (column) => ({ ...column, values: unpack(column.values) });
const axes = points.axes.map(withValues);
const colourings = [...points.colourings.map(withValues), ...axes];
const chart = echarts.init(byId("scatter"));
let polygon = null;

const chosenAxes = () => ["x-axis", "y-axis"].map((id) => axes[byId(id).value]);
const count = (number) => number.toLocaleString("en-US");

// The even-odd rule, with the same arithmetic as `inside` in selection.py.
function isInside(x, y) {
  let odd = false;
  let [x1, y1] = polygon[polygon.length - 1];
  for (const [x0, y0] of polygon) {
    if (y0 > y !== y1 > y && x < ((x1 - x0) * (y - y0)) / (y1 - y0) + x0) odd = !odd;
    x1 = x0;
    y1 = y0;
  }
  return odd;
}

function selectedRows() {
  const [x, y] = chosenAxes();
  return polygon ? [...x.values.keys()].filter((row) => isInside(x.values[row], y.values[row])) : [];
}

// Each row's class, and the classes' names and colours. Numbers are cut into equally filled ranges.
// With `rest`, the class after the named ones holds the rejected particles.
function classify({ names, values, rest }) {
  if (names) {
    const colours = [...names.map((_, index) => paletteColour(index)), REJECTED];
    return { classes: values, names: rest ? [...names, "Rejected"] : names, colours };
  }
  const sorted = values.slice().sort();
  const starts = [...new Set(RAMP.map((_, index) => sorted[Math.floor((index * shown) / RAMP.length)]))];
  const edges = [...starts, sorted[shown - 1]].map((edge) => Number(edge.toPrecision(3)));
  return {
    classes: values.map((value) => starts.filter((start) => start <= value).length - 1),
    names: starts.map((_, index) => `${edges[index]} to ${edges[index + 1]}`),
    colours: RAMP,
  };
}

function drawPoints() {
  const [x, y] = chosenAxes();
  const { classes, names, colours } = classify(colourings[byId("colouring").value]);
  const selected = new Set(selectedRows());
  // One series for each colour, and before them one for the particles outside the lasso.
  const shades = ["#c9ced4", ...new Set(colours)];
  const rowsOfSeries = shades.map(() => []);
  for (let row = 0; row < shown; row++) {
    rowsOfSeries[polygon && !selected.has(row) ? 0 : shades.indexOf(colours[classes[row]])].push(row);
  }
  const series = rowsOfSeries.map((rows, index) => ({
    type: "scatter",
    large: true,
    largeThreshold: 0,
    progressive: 0,
    silent: true,
    symbolSize: shown < 2000 ? 6 : 3,
    itemStyle: { color: shades[index], opacity: 0.7 },
    data: rows.map((row) => [x.values[row], y.values[row]]),
  }));
  chart.setOption({ series: series.filter(({ data }) => data.length) }, { replaceMerge: "series" });
  byId("legend").replaceChildren(...names.map((name, index) => element("span", {}, swatch(colours[index]), name)));
  describeSelection(selected.size);
}

function describeSelection(inside) {
  const estimate = count(Math.round((inside * points.total) / shown));
  const exact = `${count(inside)} of ${count(shown)} particles selected.`;
  const thinned = `${count(inside)} of those shown, or about ${estimate} of all particles, selected.`;
  const hint = "Drag to draw a lasso. Ctrl and the wheel zoom.";
  byId("selected").textContent = polygon ? (shown === points.total ? exact : thinned) : hint;
  byId("save").disabled = byId("clear").disabled = byId("lasso-step").hidden = !polygon;
}

function drawPlot() {
  const axis = ({ label }, nameGap) => ({
    type: "value",
    name: label,
    nameLocation: "middle",
    nameGap,
    scale: true,
    axisLine: { onZero: false },
  });
  const brushStyle = { color: "transparent", borderColor: "#1c2530", borderWidth: 1.5 };
  const zoom = { type: "inside", filterMode: "none", zoomOnMouseWheel: "ctrl", moveOnMouseMove: false };
  const [x, y] = chosenAxes();
  chart.setOption(
    {
      animation: false,
      grid: { left: 64, right: 16, top: 16, bottom: 52 },
      xAxis: axis(x, 30),
      yAxis: axis(y, 42),
      dataZoom: [{ ...zoom, xAxisIndex: 0 }, { ...zoom, yAxisIndex: 0 }],
      toolbox: { show: false },
      brush: { xAxisIndex: 0, yAxisIndex: 0, seriesIndex: [], transformable: false, brushStyle },
    },
    { notMerge: true },
  );
  clearLasso();
}

function clearLasso() {
  polygon = null;
  drawPoints();
  chart.dispatchAction({ type: "brush", areas: [] });
  chart.dispatchAction({ type: "takeGlobalCursor", key: "brush", brushOption: { brushType: "polygon" } });
}

function saveSelection() {
  const [x, y] = chosenAxes().map(({ name, checksum }) => ({ name, checksum }));
  const { format, version, file } = report.selection;
  const blob = new Blob([JSON.stringify({ format, version, x, y, polygon })], { type: "application/json" });
  element("a", { href: URL.createObjectURL(blob), download: file }).click();
}

chart.on("brushEnd", ({ areas }) => {
  const corners = areas[0]?.coordRange ?? [];
  polygon = corners.length >= 3 ? corners : null;
  drawPoints();
});
// Without Ctrl the wheel scrolls the page, which the chart would prevent.
byId("scatter").addEventListener("wheel", (event) => event.ctrlKey || event.stopPropagation(), { capture: true });
// The lasso takes the pointer's events, so the particle under it is looked up here.
byId("scatter").addEventListener("mousemove", (event) => {
  if (event.buttons) return;
  const [x, y] = chosenAxes();
  const [atX, atY] = chart.convertFromPixel({ gridIndex: 0 }, [event.offsetX, event.offsetY]);
  const [nearX, nearY] = chart.convertFromPixel({ gridIndex: 0 }, [event.offsetX + 6, event.offsetY + 6]);
  let [best, least] = [-1, 1];
  for (let row = 0; row < shown; row++) {
    const distance = ((x.values[row] - atX) / (nearX - atX)) ** 2 + ((y.values[row] - atY) / (nearY - atY)) ** 2;
    if (distance < least) [best, least] = [row, distance];
  }
  if (best < 0) return;
  const state = colourings[0].names[colourings[0].values[best]];
  byId("pointed").textContent = [points.images[best], points.micrographs?.[best], state].filter(Boolean).join("\n");
});

const labelsOf = (columns) => columns.map((column) => column.label);
fillChoices("x-axis", labelsOf(axes), drawPlot);
fillChoices("y-axis", labelsOf(axes), drawPlot);
fillChoices("colouring", labelsOf(colourings), drawPoints);
byId("y-axis").value = 1;
byId("save").addEventListener("click", saveSelection);
byId("clear").addEventListener("click", clearLasso);
byId("lasso-command").append(report.selection.command);
if (shown < points.total) {
  byId("thinning").append(`${count(shown)} of ${count(points.total)} particles are shown. A lasso applies to all.`);
}
addEventListener("resize", () => chart.resize());
drawPlot();
