// The data, and the helpers that all scripts share. They are joined into one script, in the order that page.py gives.
//
//   text.js                                 the verdict, the tables and the commands
//   model.js                                the maps, and which one is on show
//   surface.js, solid.js, flat.js           drawing a map: in 3D, or in projection where there is no WebGL
//   viewer.js                               the controls beside that
//   points.js, colours.js, lasso.js         the particles, their colours, and a selection of them
//   density.js, scatter.js, pointer.js      their plot, and what the pointer does in it
//   charts.js, findings.js                  the small plots
//   gallery.js, start.js                    the states, and the first drawing
//
// Text is only ever appended as text nodes, never parsed as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const rank = report.components.supported.length;
const INK = "#1c2530";

const count = (number) => number.toLocaleString("en-US");
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const range = (length) => [...Array(length).keys()];
const paletteColour = (index) => report.colours.palette[index];

// Scripts tell each other of a change by name: "map", "look", "camera", "colours" or "selection".
const changes = new EventTarget();
const announce = (name) => changes.dispatchEvent(new Event(name));
const when = (name, listener) => changes.addEventListener(name, () => listener());

// A function that has `draw` called before the next frame, once however often it is asked.
function oncePerFrame(draw) {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    requestAnimationFrame(() => {
      isDue = false;
      draw();
    });
  };
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function unzip(text) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return fflate.unzlibSync(bytes).slice();
}

function unpack({ kind, bytes }) {
  const Numbers = { "<f4": Float32Array, "<i2": Int16Array, i1: Int8Array }[kind];
  return new Numbers(unzip(bytes).buffer);
}

// Fill a menu with `choices`, each of which has a label. Returns a function that gives the chosen one.
function menu(id, choices, onChange) {
  byId(id).append(...choices.map(({ label }, index) => new Option(label, index)));
  byId(id).addEventListener("change", () => onChange());
  return () => choices[byId(id).value];
}

function swatch(background, className = "swatch") {
  const dot = element("i", { className });
  dot.style.background = background;
  return dot;
}

// Size a canvas to its place on the screen and clear it. Its pen draws in CSS pixels.
function freshPen(canvas) {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  const pen = canvas.getContext("2d", { willReadFrequently: true }); // drawn by the CPU: quick also on a remote desktop
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

const setAria = (target, name, value) => target.setAttribute(`aria-${name}`, value);
const download = (name, href) => element("a", { href, download: name }).click();
const hideAll = (selector) => document.querySelectorAll(selector).forEach((each) => (each.hidden = true));
