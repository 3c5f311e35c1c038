// What the pointer does in the plot of the particles: show a map, draw a lasso, pan, zoom, or name a particle.

const plot = byId("scatter");
const MOST_ZOOM = 1e4;

function pixelOf({ clientX, clientY }) {
  const { left, top } = plot.getBoundingClientRect();
  return [clientX - left, clientY - top];
}

function showMapAt(pixel) {
  const pair = chosenAxes();
  const whole = pair.map(fullLimits).map(([low, high], k) => (high - low) / (k ? frame.height : frame.width));
  const inFrame = [
    clamp(pixel[0], frame.left, frame.left + frame.width),
    clamp(pixel[1], frame.top, frame.top + frame.height),
  ];
  hold(choiceAt(pair, toPlace(inFrame), whole));
}

// Each takes the pixel at which a drag begins, and returns what to do as it moves and when it ends.
const tools = {
  map(start) {
    const badge = badges.find(({ at }) => pixelsApart(at, start) <= BADGE);
    if (badge) hold(stateChoice(badge.state));
    else showMapAt(start);
    return { move: (pixel) => pixelsApart(pixel, start) > 3 && showMapAt(pixel) };
  },
  lasso(start) {
    stroke = [start];
    return {
      move(pixel) {
        if (pixelsApart(pixel, stroke.at(-1)) > 2) stroke.push(pixel);
        drawMarks();
      },
      end() {
        if (stroke.length >= 3) select(chosenAxes(), stroke.map(toPlace));
        stroke = null;
        drawMarks();
      },
    };
  },
  pan(start) {
    const held = toPlace(start);
    return { move: (pixel) => setLimits(toPlace(pixel).map((now, k) => limits[k].map((end) => end + held[k] - now))) };
  },
};

function chooseTool(chosen) {
  plot.dataset.tool = chosen;
  for (const name in tools) setAria(byId(`tool-${name}`), "pressed", name === chosen);
}

function zoom(factor, about = limits.map(([low, high]) => (low + high) / 2)) {
  const [low, high] = fullLimits(chosenX());
  const magnified = (factor * (high - low)) / (limits[0][1] - limits[0][0]);
  if (magnified > MOST_ZOOM || magnified < 0.25) return;
  setLimits(limits.map((ends, k) => ends.map((end) => about[k] + (end - about[k]) / factor)));
}

function nameParticleAt(pixel) {
  const [x, y] = chosenAxes();
  let [best, least] = [-1, 6];
  for (let row = 0; row < shown; row++) {
    const distance = pixelsApart(toPixel([x.values[row], y.values[row]]), pixel);
    if (distance < least && isVisible(row)) [best, least] = [row, distance];
  }
  byId("pointed").hidden = best < 0;
  if (best < 0) return;
  const fate = isRejected(best) ? `Rejected: ${reason.names[reason.values[best]]}` : stateName(stateOf[best]);
  byId("pointed").textContent = `${particleNames[best]}\n${fate}`;
}

let drag = null;
plot.onpointerdown = (event) => {
  if (event.button === 2 || drag) return;
  event.preventDefault();
  plot.setPointerCapture(event.pointerId);
  byId("pointed").hidden = true;
  drag = tools[event.button === 1 ? "pan" : plot.dataset.tool](pixelOf(event));
};
plot.onpointermove = (event) => (drag ? drag.move : nameParticleAt)(pixelOf(event));
plot.onpointerup = plot.onpointercancel = () => {
  drag?.end?.();
  drag = null;
};
plot.onpointerleave = () => (byId("pointed").hidden = true);
plot.onwheel = (event) => {
  if (!event.ctrlKey) return; // the wheel alone scrolls the page
  event.preventDefault();
  zoom(Math.exp(-clamp(event.deltaY, -100, 100) / 300), toPlace(pixelOf(event)));
};
for (const name in tools) byId(`tool-${name}`).onclick = () => chooseTool(name);
byId("zoom-in").onclick = () => zoom(1.5);
byId("zoom-out").onclick = () => zoom(1 / 1.5);
byId("zoom-reset").onclick = resetZoom;
chooseTool(rank ? "map" : "lasso");
