// The isosurface of a map, as a surface net: a vertex in each cell that the surface crosses, and a quad across each
// edge that it crosses. The grid spans -1 to 1. `paint` gives a voxel's [red, green, blue].

const STRIDES = [1, side, side * side];
const CORNERS = range(8).map((corner) => [corner & 1, (corner >> 1) & 1, corner >> 2]);
const OFFSETS = CORNERS.map(([x, y, z]) => x + side * (y + side * z));

function isosurface(map, level, paint) {
  const [position, normal, color, index] = [[], [], [], []];
  const vertexOfCell = new Int32Array(map.length);

  // The mean of the places, within a cell, at which its edges cross the level.
  function crossing(cell) {
    const sum = [0, 0, 0];
    let crossings = 0;
    for (let corner = 0; corner < 8; corner++) {
      const start = map[cell + OFFSETS[corner]];
      for (let axis = 0; axis < 3; axis++) {
        if (CORNERS[corner][axis]) continue;
        const end = map[cell + OFFSETS[corner] + STRIDES[axis]];
        if (start > level === end > level) continue;
        for (let k = 0; k < 3; k++) sum[k] += CORNERS[corner][k];
        sum[axis] += (level - start) / (end - start);
        crossings++;
      }
    }
    return sum.map((value) => value / crossings);
  }

  // The normal and the colour are interpolated between the cell's corners.
  function addVertex(cell, start) {
    const within = crossing(cell);
    const [downhill, colour] = [
      [0, 0, 0],
      [0, 0, 0],
    ];
    for (let corner = 0; corner < 8; corner++) {
      const voxel = cell + OFFSETS[corner];
      const shade = paint(voxel);
      let weight = 1;
      for (let k = 0; k < 3; k++) weight *= CORNERS[corner][k] ? within[k] : 1 - within[k];
      for (let k = 0; k < 3; k++) {
        downhill[k] += weight * (map[voxel - STRIDES[k]] - map[voxel + STRIDES[k]]);
        colour[k] += weight * shade[k];
      }
    }
    vertexOfCell[cell] = position.length / 3;
    const length = Math.hypot(...downhill) || 1;
    for (let k = 0; k < 3; k++) {
      position.push((2 * (start[k] + within[k])) / side - 1);
      normal.push(downhill[k] / length);
      color.push(colour[k]);
    }
  }

  // Across each of the three edges that leave the cell's first corner, facing away from the density.
  function addQuads(cell, start) {
    for (let axis = 0; axis < 3; axis++) {
      const [u, v] = [(axis + 1) % 3, (axis + 2) % 3];
      const isInside = map[cell] > level;
      if (isInside === map[cell + STRIDES[axis]] > level || start[u] === 1 || start[v] === 1) continue;
      const [a, b, c, d] = [0, STRIDES[u], STRIDES[u] + STRIDES[v], STRIDES[v]].map(
        (back) => vertexOfCell[cell - back],
      );
      index.push(...(isInside ? [a, b, c, a, c, d] : [a, c, b, a, d, c]));
    }
  }

  for (let z = 1; z < side - 2; z++) {
    for (let y = 1; y < side - 2; y++) {
      for (let x = 1; x < side - 2; x++) {
        const cell = x + side * (y + side * z);
        let inside = 0;
        for (let corner = 0; corner < 8; corner++) inside += map[cell + OFFSETS[corner]] > level ? 1 : 0;
        if (inside === 0 || inside === 8) continue;
        addVertex(cell, [x, y, z]);
        addQuads(cell, [x, y, z]);
      }
    }
  }
  return { position, normal, color, index };
}
