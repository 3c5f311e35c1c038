// The particles' colours, and the legend that hides them.

const RAMP = ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#e8d419"];
const REJECTED = "#8c8c8c";

const colourings = [
  {
    label: "State",
    names: [...range(centres.length).map(stateName), "Rejected"],
    colours: [...range(centres.length).map(paletteColour), REJECTED],
    values: stateOf.map((state, row) => (isRejected(row) ? centres.length : state)),
  },
  { label: "Reason for rejection", ...reason },
  ...report.points.properties.map(withValues),
  ...axes,
];

// Rising numbers as text, with as many digits as tell them apart.
function distinctLabels(numbers) {
  for (let digits = 3; ; digits++) {
    const labels = numbers.map((number) => String(Number(number.toPrecision(digits))));
    if (new Set(labels).size === new Set(numbers).size) return labels;
  }
}

// Each row's class as `values`, with the classes' names and colours. Numbers are cut into equally filled ranges.
function classify({ names, values, colours }) {
  if (names) return { values, names, colours: colours ?? range(names.length).map(paletteColour) };
  const sorted = values.slice().sort();
  const starts = [...new Set(RAMP.map((_, index) => sorted[Math.floor((index * shown) / RAMP.length)]))];
  const edges = distinctLabels([...starts, sorted[shown - 1]]);
  return {
    values: values.map((value) => starts.findLastIndex((start) => start <= value)),
    names: starts.map((_, k) => (edges[k] === edges[k + 1] ? edges[k] : `${edges[k]} to ${edges[k + 1]}`)),
    colours: starts.map((_, k) => RAMP[Math.round((k * (RAMP.length - 1)) / (starts.length - 1 || 1))]),
  };
}

let classes = null;
const hiddenClasses = new Set();
const isVisible = (row) => !hiddenClasses.has(classes.values[row]);

function legendEntry(index) {
  const entry = element("button", {}, swatch(classes.colours[index]), classes.names[index]);
  setAria(entry, "pressed", true);
  entry.onclick = () => {
    if (!hiddenClasses.delete(index)) hiddenClasses.add(index);
    setAria(entry, "pressed", !hiddenClasses.has(index));
    announce("colours");
  };
  return entry;
}

function recolour() {
  classes = classify(chosenColouring());
  hiddenClasses.clear();
  const present = new Set(classes.values);
  byId("legend").replaceChildren(
    ...range(classes.names.length)
      .filter((index) => present.has(index))
      .map(legendEntry),
  );
  announce("colours");
}

const chosenColouring = menu("colouring", colourings, recolour);
