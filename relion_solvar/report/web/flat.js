// Maps as projections, for a browser without WebGL. It offers what solid.js does.

// Sums along z, y and x, each with its top row first.
function projections(map) {
  const [alongZ, alongY, alongX] = range(3).map(() => new Float32Array(side * side));
  for (let z = 0, i = 0; z < side; z++) {
    for (let y = 0; y < side; y++) {
      for (let x = 0; x < side; x++, i++) {
        alongZ[(side - 1 - y) * side + x] += map[i];
        alongY[(side - 1 - z) * side + x] += map[i];
        alongX[(side - 1 - z) * side + y] += map[i];
      }
    }
  }
  return [alongZ, alongY, alongX];
}

function flatView(canvas) {
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const means = projections(mapAt(origin));
  const brightest = means.map((each) => largest(each) || 1);
  const strengths = rank ? projections(components[0].values).map((each) => largest(each) * components[0].scale) : [1];
  const fullChange = 2 * Math.max(...strengths);
  const bestView = strengths.indexOf(Math.max(...strengths));

  function tile(colourOf) {
    const image = new ImageData(side, side);
    for (let i = 0; i < side * side; i++) image.data.set([...colourOf(i).map((value) => 255 * value), 255], 4 * i);
    const made = element("canvas", { width: side, height: side });
    made.getContext("2d").putImageData(image, 0, 0);
    return made;
  }

  const greyTile = (image, view) => tile((i) => Array(3).fill(image[i] / brightest[view]));

  // As `tint` in pictures.py.
  function changeTile(image, base, view) {
    return tile((i) => {
      const opacity = Math.min(1, Math.abs(image[i] - base[i]) / fullChange);
      const grey = 1 - 0.3 * Math.max(0, base[i] / brightest[view]);
      return report.colours[image[i] > base[i] ? "gain" : "loss"].map((full) => (1 - opacity) * grey + opacity * full);
    });
  }

  let rows = [];
  return {
    set(latent, { other }) {
      const [images, bases] = [projections(mapAt(latent)), other ? projections(mapAt(other.latent)) : means];
      rows = [images.map(greyTile)];
      if (rank) rows.push(images.map((image, view) => changeTile(image, bases[view], view)));
    },
    draw() {
      const pen = freshPen(canvas);
      const { clientWidth: width, clientHeight: height } = canvas;
      const size = Math.min(width / 3, (height - 110) / rows.length);
      const [left, top] = [(width - 3 * size) / 2, 16 + (height - rows.length * size) / 2];
      Object.assign(pen, { imageSmoothingQuality: "high", fillStyle: INK, font: "12px system-ui, sans-serif" });
      rows.forEach((tiles, row) => {
        tiles.forEach((each, view) => pen.drawImage(each, left + view * size, top + row * size, size, size));
      });
      ["z", "y", "x"].forEach((axis, view) => pen.fillText(`along ${axis}`, left + view * size + 4, top - 5));
    },
    drawSmall(target, latent) {
      const picture = changeTile(projections(mapAt(latent))[bestView], means[bestView], bestView);
      target.getContext("2d").drawImage(picture, 0, 0, target.width, target.height);
    },
  };
}
