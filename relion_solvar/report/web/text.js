// The verdict, the tables and the commands.

const paragraph = (text) => element("p", { className: text.startsWith("Warning:") ? "warning" : "" }, text);

// Each word is kept whole, or a line could break after the hyphens of a flag.
function writeCommand(block, command) {
  block.replaceChildren(...command.split(/( )/).map((word, index) => (index % 2 ? word : element("span", {}, word))));
  return block;
}

// The first of `rows` is the heading. With `onChoose`, the others can be clicked. Returns those.
function fillTable(table, [heading, ...rows], onChoose) {
  const line = (cells, tag) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const lines = rows.map((cells) => line(cells, "td"));
  table.append(line(heading, "th"), ...lines);
  if (onChoose) {
    lines.forEach((each, index) => {
      each.tabIndex = 0;
      each.onclick = () => onChoose(index);
      each.onkeydown = ({ key }) => key === "Enter" && onChoose(index);
    });
  }
  return lines;
}

// The answer's first sentence is the headline. Each that describes a part has its colour.
function writeVerdict() {
  const [answer, ...details] = report.verdict;
  const [headline, ...sentences] = answer.split(/(?<=\.) (?=[A-Z])/);
  const lines = sentences.map((text) => {
    const part = report.parts.findIndex((each) => each.text === text);
    return part < 0 ? `${text} ` : element("span", {}, swatch(paletteColour(part)), text);
  });
  byId("verdict").append(paragraph(headline), element("p", { id: "answer" }, ...lines), ...details.map(paragraph));
}

function writeParts() {
  const { parts, couplings } = report;
  byId("parts").hidden = !parts.length;
  parts.forEach(({ text, mask }, index) => {
    const file = element("span", { className: "note" }, mask);
    byId("part-list").append(element("p", {}, swatch(paletteColour(index)), `${text} `, file));
  });
  byId("coupling-note").hidden = !couplings.length;
  if (!couplings.length) return;
  const size = couplings.at(-1).second;
  const rows = range(size).map((row) => [row + 2, ...Array(size).fill("")]);
  for (const { first, second, strength, error, shown } of couplings) {
    const figures = [
      element(shown ? "b" : "span", {}, strength.toFixed(2)),
      element("small", {}, `±${error.toFixed(2)}`),
    ];
    rows[second - 1][first + 1] = element("div", {}, ...figures);
  }
  fillTable(byId("coupling-table"), [["Part", ...range(size).map((column) => column + 1)], ...rows]);
}

function writeRejected() {
  const { reasons, strips, caption } = report.rejected;
  byId("rejected").hidden = !reasons.length;
  const rows = reasons.map(([word, size, meaning, number]) => [element("code", {}, word), count(size), `${number}`, meaning]);
  fillTable(byId("reason-table"), [["Reason", "Particles", "Number", "Meaning"], ...rows]);
  for (const { heading, picture } of strips) {
    byId("rejected").append(element("h3", {}, heading), element("img", { src: picture, alt: heading }));
  }
  if (strips.length) byId("rejected").append(element("p", { className: "note" }, caption));
}

document.title = `relion_solvar ${report.job}`;
byId("job").append(report.job);
writeVerdict();
writeParts();
writeRejected();
byId("next").hidden = !report.steps.length;
for (const { purpose, command } of report.steps) {
  byId("next").append(paragraph(`${purpose}:`), writeCommand(element("pre", {}), command));
}
