// Maps as shaded surfaces. One hidden WebGL canvas draws the main view and the gallery, and is copied to each.

const linearRgb = (colour) => new THREE.Color(colour).toArray();

// Returns null where there is no WebGL. Dragging in `canvas` turns the camera, and then `onMove` is called.
function solidView(canvas, onMove) {
  const context = element("canvas", {}).getContext("webgl2", { antialias: true });
  if (!context) return null;
  const renderer = new THREE.WebGLRenderer({ canvas: context.canvas, context });
  renderer.setClearColor("#ffffff");

  const DISTANCE = 4;
  const [, up, towards] = report.scene.view;
  const camera = new THREE.OrthographicCamera(-1, 1, 1, -1, 0.1, 2 * DISTANCE);
  camera.position.set(...towards).multiplyScalar(DISTANCE);
  camera.up.set(...up);
  const lamp = new THREE.DirectionalLight("#ffffff", 2.3);
  lamp.position.set(-0.35, 0.45, 0.82);
  camera.add(lamp, lamp.target);

  // The overlay's depth is drawn before its colour, so that only its nearest layer shows.
  const look = { vertexColors: true, shininess: 40, specular: "#222222" };
  const solid = new THREE.Mesh(undefined, new THREE.MeshPhongMaterial({ ...look, side: THREE.DoubleSide }));
  const front = new THREE.Mesh(undefined, new THREE.MeshBasicMaterial({ colorWrite: false, transparent: true }));
  const glass = new THREE.Mesh(undefined, new THREE.MeshPhongMaterial({ ...look, transparent: true, opacity: 0.5 }));
  glass.renderOrder = 1;
  const scene = new THREE.Scene().add(
    camera,
    new THREE.HemisphereLight("#ffffff", "#ffffff", 0.85),
    solid,
    front,
    glass,
  );

  const controls = new THREE.TrackballControls(camera, canvas);
  Object.assign(controls, { staticMoving: true, rotateSpeed: 2.5, zoomSpeed: 4, minZoom: 0.3, maxZoom: 12, keys: [] });
  controls.addEventListener("change", onMove);
  controls.addEventListener("end", () => controls.update());
  canvas.addEventListener("pointerdown", () => controls.handleResize(), { capture: true });
  addEventListener("pointermove", ({ buttons }) => buttons && controls.update());
  context.canvas.addEventListener("webglcontextrestored", onMove);
  canvas.classList.add("turns");

  function build(latent, level, painter) {
    const map = mapAt(latent);
    const { index, ...attributes } = isosurface(map, level, painter(map));
    const geometry = new THREE.BufferGeometry().setIndex(index);
    for (const [name, values] of Object.entries(attributes)) {
      geometry.setAttribute(name, new THREE.BufferAttribute(new Float32Array(values), 3));
    }
    return geometry;
  }

  // Unzoomed, the molecule spans `diameter` pixels. Returns the pixels to one unit of length.
  function render(target, diameter, geometry, overlay) {
    const { width, height } = target;
    const scale = diameter / (2 * report.scene.radius);
    const [right, top] = [width / 2 / scale, height / 2 / scale];
    Object.assign(camera, { left: -right, right, top, bottom: -top }).updateProjectionMatrix();
    solid.geometry = geometry;
    for (const mesh of [front, glass]) {
      Object.assign(mesh, { visible: Boolean(overlay), geometry: overlay ?? geometry });
      // A voxel further away, or the two would speckle wherever they coincide.
      mesh.position.subVectors(controls.target, camera.position).setLength(2 / side);
    }
    if (context.canvas.width !== width || context.canvas.height !== height) renderer.setSize(width, height, false);
    renderer.render(scene, camera);
    const pen = target.getContext("2d");
    pen.save();
    pen.resetTransform();
    pen.drawImage(context.canvas, 0, 0);
    pen.restore();
    return scale * camera.zoom;
  }

  function drawScaleBar(pen, pixelsPerAngstrom) {
    const angstroms = [1000, 500, 200, 100, 50, 20, 10, 5].find((length) => length * pixelsPerAngstrom < 110) ?? 2;
    const [length, bottom] = [angstroms * pixelsPerAngstrom, canvas.clientHeight - 18];
    Object.assign(pen, { fillStyle: INK, font: "12px system-ui, sans-serif", textBaseline: "middle" });
    pen.fillRect(12, bottom - 1, length, 2);
    pen.fillText(`${angstroms} Å`, 18 + length, bottom);
  }

  let geometries = [];
  return {
    // `other` is null, or has the latent and the colour of the map to lay over this one.
    set(latent, { level, painter, other }) {
      geometries.forEach((each) => each.dispose());
      geometries = [build(latent, level, painter)];
      const shade = other && linearRgb(other.colour);
      if (other) geometries.push(build(other.latent, level, () => () => shade));
    },
    draw() {
      const pen = freshPen(canvas);
      const diameter = Math.min(canvas.clientWidth - 16, canvas.clientHeight - 90); // clear of the captions
      const scale = render(canvas, diameter * devicePixelRatio, ...geometries) / devicePixelRatio;
      controls.panSpeed = canvas.clientWidth / DISTANCE; // so that the molecule follows the pointer
      drawScaleBar(pen, scale / ((side / 2) * report.scene.voxel_angstrom));
    },
    drawSmall(target, latent, { level, painter }) {
      const geometry = build(latent, level, painter);
      render(target, target.width, geometry);
      geometry.dispose();
    },
    reset: () => controls.reset(),
  };
}
