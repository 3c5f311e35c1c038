// Sections on what only some jobs find: counts of subunits, populations by condition, and a free-energy profile.

const percent = (share) => `${(100 * share).toFixed(1)}%`;
const withError = (share, error) => (error === undefined ? percent(share) : `${percent(share)} ± ${percent(error)}`);
const note = (text) => element("p", { className: "note" }, text);
const ERROR_NOTE = "Errors are one standard error.";

function addSection(id, heading) {
  return byId("findings").appendChild(element("section", { id }, element("h2", {}, heading)));
}

// Draws `option` in the section, with a legend if it has several `groups`.
function addChart(section, groups, option) {
  const container = element("div", { className: "chart", role: "img", ariaLabel: option.yAxis.name });
  const entries = groups.map(({ name, colour }) => element("span", {}, swatch(colour), name));
  section.append(container, element("div", { className: "legend" }, ...(groups.length > 1 ? entries : [])));
  newChart(container)(option);
}

// Bars and a table. Each of the `groups` has a name, a colour, a share for each of the `kinds`, and perhaps errors.
function addShares(section, title, kinds, groups) {
  const bar =
    (group, index) =>
    (_, { value, coord, size }) => {
      const width = (0.8 * size([1, 0])[0]) / groups.length;
      const x = coord([value(0), 0])[0] + width * (index - (groups.length - 1) / 2);
      const [base, top, low, high] = [0, value(1), value(2), value(3)].map((share) => coord([0, share])[1]);
      const box = { type: "rect", shape: { x: x - 0.45 * width, y: top, width: 0.9 * width, height: base - top } };
      const whisker = {
        type: "line",
        shape: { x1: x, x2: x, y1: low, y2: high },
        style: { stroke: INK, lineWidth: 1.5 },
      };
      return { type: "group", children: [{ ...box, style: { fill: group.colour } }, whisker] };
    };
  const series = groups.map((group, index) => {
    const ends = (share, k) => [0, -1, 1].map((steps) => 100 * clamp(share + steps * (group.errors?.[k] ?? 0), 0, 1));
    const data = group.shares.map((share, k) => [k, ...ends(share, k)]);
    return { type: "custom", silent: true, renderItem: bar(group, index), encode: { x: 0, y: [1, 2, 3] }, data };
  });
  const xAxis = chartAxis(title, 28, { type: "category", data: kinds });
  addChart(section, groups, { xAxis, yAxis: chartAxis("Share of the particles (%)", 40, { min: 0 }), series });
  const rows = kinds.map((kind, k) => [kind, ...groups.map(({ shares, errors }) => withError(shares[k], errors?.[k]))]);
  return fillTable(section.appendChild(element("table", {})), [[title, ...groups.map(({ name }) => name)], ...rows]);
}

const COUNT_TITLE = "Subunits not in the commonest state";

function showSubunits(counts) {
  const section = addSection("subunits", "Subunits");
  addShares(section, COUNT_TITLE, range(counts.population.length).map(String), [
    { name: "Found", colour: paletteColour(0), shares: counts.population, errors: counts.population_error },
    { name: "If independent", colour: neutral, shares: counts.independent },
  ]);
  section.append(note(`${ERROR_NOTE} Subunits that cooperate raise both ends above the grey bars.`));
  section.append(note("subunits.star gives the state of each copy."));
}

function showConditions({ text, names, outcome, significance, states, occupancies, subunit_counts }) {
  const section = addSection("conditions", "Conditions");
  section.append(paragraph(text));
  function add(title, kinds, { population, error, chance }) {
    const groups = names.map((name, c) => ({
      name,
      colour: paletteColour(c),
      shares: population[c],
      errors: error[c],
    }));
    addShares(section, title, kinds, groups).forEach((line, k) => {
      line.classList.toggle("differs", outcome === "differ" && chance[k] < significance);
    });
  }
  add(
    "State",
    centres.map((_, state) => String(state + 1)),
    states,
  );
  if (subunit_counts)
    add(
      COUNT_TITLE,
      subunit_counts.chance.map((_, number) => String(number)),
      subunit_counts,
    );
  if (occupancies.length) {
    const present = (field) => names.map((_, c) => occupancies.map(({ shares }) => shares[field][c][1]));
    const chance = occupancies.map(({ shares }) => shares.chance[1]);
    const parts = occupancies.map(({ part }) => String(part + 1));
    add("Part that is there", parts, { population: present("population"), error: present("error"), chance });
  }
  section.append(note(`${ERROR_NOTE} ${outcome === "differ" ? "Rows in bold differ beyond chance." : ""}`));
}

function showProfile({ text, first, last, coordinate, unit, energy_kt, error_kt }, conditionNames) {
  const section = addSection("profile", "Free energy");
  section.append(paragraph(text));
  const ofConditions = energy_kt.slice(1).map((_, c) => ({ name: conditionNames[c], colour: paletteColour(c) }));
  const groups = [{ name: "All particles", colour: INK }, ...ofConditions];
  const series = groups.flatMap(({ colour }, row) => {
    const at = (steps) => coordinate.map((place, k) => [place, energy_kt[row][k] + steps * error_kt[row][k]]);
    const outline = [...at(1), ...at(-1).reverse()];
    const band = ({ dataIndex }, { coord }) =>
      dataIndex
        ? null
        : {
            type: "polygon",
            shape: { points: outline.map((each) => coord(each)) },
            style: { fill: colour, opacity: 0.15 },
          };
    return [
      { type: "custom", silent: true, clip: true, renderItem: band, data: at(0) },
      { type: "line", silent: true, showSymbol: false, lineStyle: { color: colour }, data: at(0) },
    ];
  });
  const along = unit === "angstrom" ? "Travel (Å)" : "Share of the motion";
  const xAxis = chartAxis(`${along}, from state ${first + 1} to state ${last + 1}`, 28, {
    max: "dataMax",
    axisLabel: { showMaxLabel: false },
  });
  const max = clamp(Math.ceil(Math.max(...energy_kt.flat()) + 0.5), 2, 8); // as in the PDF
  addChart(section, groups, { xAxis, yAxis: chartAxis("Free energy (kT)", 40, { min: -0.5, max }), series });
  section.append(
    note(
      "Each curve is measured from its lowest point, and its band spans one standard error. The ends are least certain.",
    ),
  );
}

function showFindings() {
  const { subunits, conditions, profile } = report;
  if (subunits) showSubunits(subunits);
  if (conditions && centres.length > 1 && report.components.supported.includes(true)) showConditions(conditions);
  if (profile) showProfile(profile, conditions?.names);
}
