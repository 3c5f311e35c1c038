// The component player and the gallery of states. Projections are linear, so both are sums of stored images.

const { box, views, gain, loss } = report.maps;
const mean = unpack(report.maps.mean);
const components = report.maps.components.map(unpack);
const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1;
const brightest = largest(mean);
const newCanvas = () => element("canvas", { width: box, height: box });

// The change from the mean (box * box) in one view, for a latent point.
function changeAt(latent, view) {
  const change = new Float32Array(box * box);
  latent.forEach((weight, index) => {
    const image = components[index].subarray(view * box * box);
    if (weight) for (let i = 0; i < change.length; i++) change[i] += weight * image[i];
  });
  return change;
}

// Paint the map on one canvas, and on the other its change, as `tint` in pictures.py does.
function paint([mapCanvas, changeCanvas], view, change, fullChange) {
  const map = new ImageData(box, box);
  const tinted = new ImageData(box, box);
  for (let i = 0; i < change.length; i++) {
    const base = mean[view * box * box + i];
    const opacity = Math.min(1, Math.abs(change[i]) / fullChange);
    const grey = 1 - 0.3 * Math.max(0, base / brightest);
    for (let channel = 0; channel < 3; channel++) {
      map.data[4 * i + channel] = (255 * (base + change[i])) / brightest;
      tinted.data[4 * i + channel] = 255 * ((1 - opacity) * grey + opacity * (change[i] > 0 ? gain : loss)[channel]);
    }
    map.data[4 * i + 3] = tinted.data[4 * i + 3] = 255;
  }
  mapCanvas.getContext("2d").putImageData(map, 0, 0);
  changeCanvas.getContext("2d").putImageData(tinted, 0, 0);
}

function setUpPlayer() {
  const slider = byId("latent");
  const canvases = views.map(() => [newCanvas(), newCanvas()]);
  let timer = null;

  function draw() {
    const chosen = Number(byId("component").value);
    const latent = components.map((_, index) => (index === chosen ? slider.valueAsNumber : 0));
    const fullChange = slider.max * largest(components[chosen]);
    canvases.forEach((pair, view) => paint(pair, view, changeAt(latent, view), fullChange));
    byId("latent-value").textContent = `${slider.valueAsNumber.toFixed(2)} s.d.`;
  }

  function toggle() {
    const advance = () => {
      slider.value = slider.max * Math.sin(performance.now() / 400);
      draw();
    };
    timer = timer ? clearInterval(timer) : setInterval(advance, 40);
    byId("play").textContent = timer ? "Pause" : "Play";
  }

  const figures = canvases.map((pair, view) => element("figure", {}, element("figcaption", {}, views[view]), ...pair));
  byId("movie").append(...figures);
  byId("width").append(report.maps.width);
  fillChoices("component", components.map((_, index) => index + 1), draw);
  slider.addEventListener("input", () => {
    if (timer) toggle();
    draw();
  });
  byId("play").addEventListener("click", toggle);
  draw();
}

function setUpGallery() {
  const canvases = report.states.map(() => [newCanvas(), newCanvas()]);
  const cards = report.states.map(({ caption }, index) => {
    const title = element("b", {}, swatch(paletteColour(index)), `State ${index + 1}`);
    return element("button", { onclick: () => choose(index) }, ...canvases[index], title, element("br", {}), caption);
  });

  function choose(chosen) {
    cards.forEach((card, index) => card.setAttribute("aria-pressed", index === chosen));
    byId("state-command").textContent = report.states[chosen].command;
  }

  function draw() {
    const view = Number(byId("view").value);
    const changes = report.states.map(({ centre }) => changeAt(centre, view));
    const fullChange = Math.max(...changes.map(largest));
    changes.forEach((change, index) => paint(canvases[index], view, change, fullChange));
  }

  byId("gallery").append(...cards);
  fillChoices("view", views, draw);
  const strength = views.map((_, view) => largest(changeAt(report.states[0].centre, view)));
  byId("view").value = strength.indexOf(Math.max(...strength));
  choose(0);
  draw();
}

byId("components").hidden = !components.length;
if (components.length) setUpPlayer();
setUpGallery();
