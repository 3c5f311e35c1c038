// The data, the helpers that scatter.js and maps.js share, and the page's text.
// Text is only ever appended as text nodes, never parsed as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function unpack(text) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

function fillChoices(id, labels, onChange) {
  byId(id).append(...labels.map((label, index) => new Option(label, index)));
  byId(id).addEventListener("change", onChange);
}

function swatch(colour) {
  const dot = element("i", { className: "swatch" });
  dot.style.background = colour;
  return dot;
}

const paletteColour = (index) => report.palette[index % report.palette.length];

document.title = `relion_solvar ${report.job}`;
byId("job").append(report.job);
for (const line of report.verdict) {
  byId("verdict").append(element("p", { className: line.startsWith("Warning:") ? "warning" : "" }, line));
}
for (const [id, rows] of [["component-table", report.components], ["state-table", report.stateTable]]) {
  rows.forEach((row, index) => {
    byId(id).append(element("tr", {}, ...row.map((cell) => element(index ? "td" : "th", {}, cell))));
  });
}
byId("rejected").hidden = !report.rejected.strips.length;
for (const { heading, picture } of report.rejected.strips) {
  const strip = element("img", { src: picture, alt: heading, height: 170 });
  byId("rejected").append(element("h3", {}, heading), element("div", { className: "scrolling" }, strip));
}
byId("rejected").append(element("p", { className: "note" }, report.rejected.caption));
byId("next").hidden = !report.steps.length;
for (const step of report.steps) {
  byId("steps").append(element("p", {}, `${step.purpose}:`), element("pre", {}, step.command));
}
