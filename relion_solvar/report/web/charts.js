// What the small plots share, and the FSC curves.

const charts = [];

function chartAxis(name, nameGap, more = {}) {
  const splitLine = { lineStyle: { color: "#eef1f4" } };
  return { type: "value", name, nameGap, nameLocation: "middle", axisLine: { onZero: false }, splitLine, ...more };
}

// Returns a function that draws the chart anew.
function newChart(container) {
  const chart = echarts.init(container);
  charts.push(chart);
  const common = { animation: false, grid: { left: 56, right: 16, top: 16, bottom: 44 } };
  return (option) => chart.setOption({ ...common, ...option }, { notMerge: true });
}

function setUpFsc() {
  const { width, consensus, moving, whole, components: ofComponents } = report.fsc;
  const sets = [
    ...(centres.length > 1 ? [{ label: "what differs in each state", noun: "State", curves: moving }] : []),
    ...(centres.length > 1 ? [{ label: "each state's whole map", noun: "State", curves: whole }] : []),
    { label: "each component", noun: "Component", curves: ofComponents },
  ];
  const redraw = newChart(byId("fsc"));
  const chosenSet = menu("curves", sets, draw);
  const angstroms = (frequency) => (frequency ? `${(1 / frequency).toFixed(1)}` : "");
  let highlighted;

  function line(name, curve, color, lineWidth, opacity = 1) {
    const data = curve.map((value, shell) => [shell / width, value]).slice(1);
    const [lineStyle, itemStyle] = [
      { color, width: lineWidth, opacity },
      { color, opacity: 0 },
    ];
    return { type: "line", name, data, lineStyle, itemStyle, symbolSize: 10, emphasis: { lineStyle: { width: 3 } } };
  }

  function draw() {
    const { noun, curves } = chosenSet();
    highlighted = current.state;
    const series = curves.map((curve, index) => {
      const isChosen = noun === "State" && index === highlighted;
      return line(`${noun} ${index + 1}`, curve, paletteColour(index), isChosen ? 3.5 : 1.2, isChosen ? 1 : 0.7);
    });
    const dotted = { color: INK, type: "dotted" };
    const markLine = {
      silent: true,
      symbol: "none",
      label: { show: false },
      lineStyle: dotted,
      data: [{ yAxis: 0.143 }],
    };
    const formatter = ({ seriesName, value }) => `${seriesName}: ${value[1].toFixed(2)} at ${angstroms(value[0])} Å`;
    redraw({
      xAxis: chartAxis("Resolution (Å)", 28, { max: consensus.length / width, axisLabel: { formatter: angstroms } }),
      yAxis: chartAxis("FSC", 40, { min: -0.2, max: 1 }),
      tooltip: { renderMode: "richText", formatter },
      series: [...series, { ...line("Consensus", consensus, INK, 2), markLine: { ...markLine, precision: 3 } }],
    });
  }

  when("map", () => current.state !== highlighted && draw());
  draw();
}
