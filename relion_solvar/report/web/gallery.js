// The states as pictures and as a table, and the table of components. A click on any of them shows it in the main view.

const CARD_PIXELS = 256;
const SETTLE_MILLISECONDS = 300; // after the last turn of the main view, before the pictures follow it

function setUpGallery() {
  const { table, commands } = report.states;
  const choose = (state) => {
    hold(stateChoice(state));
    revealViewer();
  };
  const canvases = centres.map(() => element("canvas", { width: CARD_PIXELS, height: CARD_PIXELS }));
  const cards = canvases.map((canvas, state) => {
    const title = element("b", {}, swatch(paletteColour(state)), `State ${state + 1}`);
    const pattern = element("div", {}, shortPattern(state));
    return element("button", { onclick: () => choose(state) }, canvas, title, pattern, stateCell(state, "Population"));
  });
  byId("gallery").append(...cards);
  byId("class-note").hidden = !table[0].includes("Class");
  const lines = fillTable(byId("state-table"), table, choose);

  function mark() {
    const { state } = current;
    cards.forEach((card, index) => setAria(card, "pressed", index === state));
    lines.forEach((line, index) => setAria(line, "current", index === state));
    if (state === undefined || frameRequest) return;
    byId("state-purpose").textContent = `Take the ${stateCell(state, "Particles")} particles of state ${state + 1}:`;
    writeCommand(byId("state-command"), commands[state]);
  }

  // One picture at a time, so that the page stays responsive.
  let timer = null;
  function drawFrom(state) {
    view.drawSmall(canvases[state], centres[state], lookOf(state));
    if (state + 1 < centres.length) timer = setTimeout(drawFrom, 10, state + 1);
    else setAria(byId("gallery"), "busy", false);
  }
  function drawSoon() {
    clearTimeout(timer);
    setAria(byId("gallery"), "busy", true);
    timer = setTimeout(drawFrom, SETTLE_MILLISECONDS, 0);
  }

  when("map", mark);
  when("look", drawSoon);
  when("camera", drawSoon);
  mark();
  drawSoon();
}

function setUpComponents() {
  fillTable(byId("component-table"), report.components.table, (index) => {
    byId("motion").value = motions.length - rank + index;
    play();
    revealViewer();
  });
}
