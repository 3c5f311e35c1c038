// A selection: an outline on two axes, the particles inside it, its name, its file and its command.

const NAME_RULE = /^[A-Za-z0-9][A-Za-z0-9_-]*$/; // safe in a shell, a file's name and RELION's boxes
let selection = null; // { on: two axes, polygon, rows: a Set }
const savedFiles = new Map(); // from each name in use, in lower case, to what was saved under it

// The even-odd rule, with the same arithmetic as `inside` in selection.py.
function isInside(polygon, x, y) {
  let odd = false;
  let [x1, y1] = polygon.at(-1);
  for (const [x0, y0] of polygon) {
    if (y0 > y !== y1 > y && x < ((x1 - x0) * (y - y0)) / (y1 - y0) + x0) odd = !odd;
    x1 = x0;
    y1 = y0;
  }
  return odd;
}

// The first name comes from the outline, so two selections differ in it even if the page was opened anew between them.
function select([x, y], polygon) {
  const rows = range(shown).filter((row) => isInside(polygon, x.values[row], y.values[row]));
  selection = { on: [x, y], polygon, rows: new Set(rows) };
  const hash = [...selectionFile()].reduce((sum, letter) => (31 * sum + letter.charCodeAt(0)) % 36 ** 5, 0);
  byId("name").value = `set_${hash.toString(36)}`;
  announce("selection");
}

function clearSelection() {
  selection = null;
  announce("selection");
}

function selectionFile() {
  const [x, y] = selection.on.map(({ name, checksum }) => ({ name, checksum }));
  const { format, version } = report.selection;
  return JSON.stringify({ format, version, x, y, polygon: selection.polygon });
}

// Why the selection cannot be saved, if it cannot.
function obstacle(size, name) {
  if (!size) return "An empty selection cannot be saved.";
  if (!NAME_RULE.test(name)) return "A name starts with a letter or a digit, and holds only those, _ and -.";
  const earlier = savedFiles.get(name.toLowerCase());
  return earlier && earlier !== selectionFile() ? "Another selection was saved under this name. Choose a new one." : "";
}

function describeSelection() {
  byId("lasso-step").hidden = !selection;
  if (!selection) {
    byId("selected").textContent = "To select particles, press Lasso and drag round them.";
    byId("save").disabled = true;
    return;
  }
  const { total } = report.points;
  const inAll = (size) => (shown < total ? `about ${count(Math.round((size * total) / shown))}` : count(size));
  const [rows, drops, name] = [[...selection.rows], byId("drop").checked, byId("name").value];
  const rejected = rows.filter(isRejected).length;
  const size = rows.length - (drops ? rejected : 0);
  const [x, y] = selection.on.map(({ label }) => label.replace(/ \(.*/, ""));
  byId("selected").textContent = [
    `Selected: ${inAll(size)} of ${count(total)} particles,`,
    drops ? `without ${inAll(rejected)} rejected ones.` : `${inAll(rejected)} of them rejected.`,
    `Drawn on ${x} and ${y}.`,
    rows.every(isVisible) ? "" : "It includes particles whose colour is hidden.",
  ]
    .join(" ")
    .trim();
  const fault = obstacle(size, name);
  byId("save").disabled = byId("lasso-command").hidden = Boolean(fault);
  byId("advice").className = fault ? "warning" : "note";
  byId("advice").textContent = fault || `Save it, copy ${name}.json into the project directory, and run:`;
  writeCommand(byId("lasso-command"), report.selection.command.join(name) + (drops ? " --outliers drop" : ""));
}

byId("save").onclick = () => {
  const [name, text] = [byId("name").value, selectionFile()];
  savedFiles.set(name.toLowerCase(), text);
  download(`${name}.json`, URL.createObjectURL(new Blob([text], { type: "application/json" })));
};
byId("clear").onclick = clearSelection;
byId("name").oninput = byId("drop").onchange = describeSelection;
when("selection", describeSelection);
when("colours", describeSelection);
