// The deconvolved density of conformations: a sum of Gaussians of one shape, on some of the latents.

const DENSITY_STEP = 4; // pixels between the places at which it is computed
const CONTOURS = [0.03, 0.1, 0.3, 0.7]; // of its peak

// Its height over its peak, as a function of the values on one or two `wanted` axes. Null if it has not all of them.
function densityOn(wanted) {
  const numbers = wanted.map((axis) => axes.indexOf(axis));
  const density = report.densities.find((each) => numbers.every((number) => each.axes.includes(number)));
  if (!density || new Set(numbers).size < numbers.length) return null;
  const { weights, means, covariance } = density;
  const [i, j] = numbers.map((number) => density.axes.indexOf(number));
  const [xx, xy, yy] =
    j === undefined ? [covariance[i][i], 0, 1] : [covariance[i][i], covariance[i][j], covariance[j][j]];
  const peaks = means.map((each) => [each[i], each[j] ?? 0]);
  function height(x, y = 0) {
    let sum = 0;
    for (let k = 0; k < peaks.length; k++) {
      const dx = x - peaks[k][0];
      const dy = y - peaks[k][1];
      sum += weights[k] * Math.exp(-(yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / (2 * (xx * yy - xy * xy)));
    }
    return sum;
  }
  const highest = Math.max(...peaks.map((peak) => height(...peak)));
  return (x, y) => height(x, y) / highest;
}

// Contours of `heightAt` a pixel, by marching squares. With `isShaded`, higher is also darker.
function drawContours(pen, { left, top, width, height }, heightAt, isShaded) {
  const [columns, rows] = [width, height].map((length) => Math.ceil(length / DENSITY_STEP));
  const pixelOf = (column, row) => [left + column * DENSITY_STEP, top + row * DENSITY_STEP];
  const grid = range(rows + 1).map((row) => range(columns + 1).map((column) => heightAt(pixelOf(column, row))));
  pen.beginPath();
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      const corners = [
        [column, row],
        [column + 1, row],
        [column + 1, row + 1],
        [column, row + 1],
      ];
      const heights = corners.map(([x, y]) => grid[y][x]);
      if (isShaded) {
        pen.fillStyle = `rgba(42, 93, 148, ${0.85 * Math.sqrt((heights[0] + heights[2]) / 2)})`;
        pen.fillRect(...pixelOf(column, row), DENSITY_STEP, DENSITY_STEP);
      }
      for (const level of CONTOURS) {
        let isDrawing = false;
        for (let from = 0; from < 4; from++) {
          const to = (from + 1) % 4;
          if (heights[from] > level === heights[to] > level) continue;
          const along = (level - heights[from]) / (heights[to] - heights[from]);
          const [x, y] = pixelOf(...corners[from].map((start, k) => start + along * (corners[to][k] - start)));
          pen[isDrawing ? "lineTo" : "moveTo"](x, y);
          isDrawing = !isDrawing;
        }
      }
    }
  }
  pen.stroke();
}

// The density on the horizontal axis alone, as a curve that stands on it.
function drawCurve(pen, { left, top, width, height }, heightAt) {
  pen.beginPath();
  pen.moveTo(left, top + height);
  for (let x = left; x <= left + width; x++) pen.lineTo(x, top + height * (1 - 0.25 * heightAt([x, top])));
  pen.lineTo(left + width, top + height);
  pen.fillStyle = "rgba(42, 93, 148, 0.2)";
  pen.fill();
  pen.stroke();
}
