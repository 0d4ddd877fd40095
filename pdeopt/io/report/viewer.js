// Turns and zooms the surface that a canvas holds in its data attributes (see viewer.py).
// It fills the pixels itself, so that it also works where a browser has no WebGL.
"use strict";

const unit = (a) => a.map((value) => value / Math.hypot(...a));

// The directions right, up and towards the eye, as in the report's other pictures.
const FIRST_FRAME = [[5, 3, 0], [-9, 15, 34], [3, -5, 3]].map(unit);
const LIGHT = unit([0.1, 0.5, 1]);
const FAR = [108, 141, 181], NEAR = [213, 230, 247];

function decoded(text, Numbers) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Numbers(bytes.buffer);
}

// The surface, moved to the origin and shrunk into the unit ball, whose true radius it gives.
function surfaceOf(data) {
  const points = Float32Array.from(decoded(data.vertices, Uint16Array));
  const triangles = decoded(data.triangles, points.length <= 3 * 65536 ? Uint16Array : Uint32Array);
  const ends = [0, 0, 0];
  points.forEach((value, i) => { ends[i % 3] = Math.max(ends[i % 3], value); });
  const radius = Math.hypot(...ends) / 2;
  points.forEach((value, i) => { points[i] = (value - ends[i % 3] / 2) / radius; });
  return { points, triangles, radius: radius * Number(data.step) };
}

// Paints each triangle where it is nearer than all before it. `scale` is in pixels.
function paint(image, { points, triangles }, { frame, shift }, scale) {
  const { width, height, data } = image;
  const nearest = new Float32Array(width * height).fill(-Infinity);
  const [x, y, z] = frame.map((axis) => {
    const along = new Float32Array(points.length / 3);
    for (let i = 0, j = 0; i < along.length; i++, j += 3) {
      along[i] = scale * (axis[0] * points[j] + axis[1] * points[j + 1] + axis[2] * points[j + 2]);
    }
    return along;
  });
  for (let i = 0; i < x.length; i++) {
    x[i] = width / 2 + x[i] + scale * shift[0];
    y[i] = height / 2 - y[i] - scale * shift[1];
  }
  for (let t = 0; t < triangles.length; t += 3) {
    const a = triangles[t], b = triangles[t + 1], c = triangles[t + 2];
    const bx = x[b] - x[a], by = y[b] - y[a], bz = z[b] - z[a];
    const cx = x[c] - x[a], cy = y[c] - y[a], cz = z[c] - z[a];
    const area = bx * cy - by * cx;
    if (area === 0) continue;
    const slopeX = (bz * cy - by * cz) / area, slopeY = (bx * cz - bz * cx) / area;
    const facing = (LIGHT[2] - slopeX * LIGHT[0] + slopeY * LIGHT[1])
      / Math.sqrt(1 + slopeX * slopeX + slopeY * slopeY);
    const light = 0.25 + 0.75 * Math.max(facing, 0);
    const left = Math.max(Math.ceil(Math.min(x[a], x[b], x[c])), 0);
    const right = Math.min(Math.max(x[a], x[b], x[c]), width - 1);
    const top = Math.max(Math.ceil(Math.min(y[a], y[b], y[c])), 0);
    const bottom = Math.min(Math.max(y[a], y[b], y[c]), height - 1);
    for (let row = top; row <= bottom; row++) {
      for (let column = left; column <= right; column++) {
        const dx = column - x[a], dy = row - y[a];
        const toB = (dx * cy - dy * cx) / area, toC = (dy * bx - dx * by) / area;
        if (toB < -1e-6 || toC < -1e-6 || toB + toC > 1 + 1e-6) continue;
        const depth = z[a] + toB * bz + toC * cz, pixel = row * width + column;
        if (depth <= nearest[pixel]) continue;
        nearest[pixel] = depth;
        // Darker with distance, so that struts stand out from those behind.
        const nearness = 0.5 + 0.5 * depth / scale;
        for (let k = 0; k < 3; k++) {
          data[4 * pixel + k] = light * (FAR[k] + nearness * (NEAR[k] - FAR[k]));
        }
        data[4 * pixel + 3] = 255;
      }
    }
  }
}

// A bar of a round length and the coordinate axes, in the page's own pixels.
function annotate(context, width, height, frame, pixelsPerLength) {
  const wanted = width / 5 / pixelsPerLength, power = 10 ** Math.floor(Math.log10(wanted));
  const length = power * ([5, 2].find((step) => step * power <= wanted) || 1);
  const end = 16 + length * pixelsPerLength, level = height - 18;
  context.strokeStyle = context.fillStyle = "#39424e";
  context.font = "13px system-ui, sans-serif";
  context.textBaseline = "middle";
  context.beginPath();
  [[16, -5], [16, 0], [end, 0], [end, -5]].forEach(([x, y]) => context.lineTo(x, level + y));
  context.fillText(String(Number(length.toPrecision(1))), end + 8, level - 2);
  context.textAlign = "center";
  [..."xyz"].forEach((name, axis) => {
    const tip = (reach) => [width - 46 + reach * frame[0][axis], height - 46 - reach * frame[1][axis]];
    context.moveTo(...tip(0));
    context.lineTo(...tip(26));
    context.fillText(name, ...tip(35));
  });
  context.stroke();
}

function start(viewer) {
  const canvas = viewer.querySelector("canvas"), context = canvas.getContext("2d");
  const surface = surfaceOf(canvas.dataset), pointers = new Map();
  const view = {};
  let isDue = false;

  // The radius of the unit ball, in the page's pixels.
  const radius = () => view.zoom * Math.min(canvas.clientWidth, canvas.clientHeight) / 2;

  function draw() {
    isDue = false;
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!width || !height) return;
    // Twice as fine at rest, which smooths the edges.
    const fineness = pointers.size ? 1 : 2;
    canvas.width = fineness * width;
    canvas.height = fineness * height;
    const image = context.createImageData(canvas.width, canvas.height);
    paint(image, surface, view, fineness * radius());
    context.putImageData(image, 0, 0);
    context.scale(fineness, fineness);
    annotate(context, width, height, view.frame, radius() / surface.radius);
  }

  function redraw() {
    if (!isDue) requestAnimationFrame(draw);
    isDue = true;
  }

  // By so many radians, as if the near side were pushed to the right and down.
  function turn(right, down) {
    for (const [axis, angle] of [[0, right], [1, -down]]) {
      const across = view.frame[axis], near = view.frame[2];
      const cos = Math.cos(angle), sin = Math.sin(angle);
      view.frame[axis] = across.map((value, k) => cos * value + sin * near[k]);
      view.frame[2] = near.map((value, k) => cos * value - sin * across[k]);
    }
  }

  const zoom = (factor) => { view.zoom = Math.min(Math.max(view.zoom * factor, 0.3), 40); };
  const move = (right, down) => {
    view.shift = [view.shift[0] + right / radius(), view.shift[1] - down / radius()];
  };
  const reset = () => Object.assign(view, { frame: [...FIRST_FRAME], zoom: 1.1, shift: [0, 0] });

  // A handler gives false to leave its event to the browser.
  function on(name, handle) {
    canvas.addEventListener(name, (event) => {
      if (handle(event) === false) return;
      event.preventDefault();
      redraw();
    }, { passive: false });
  }

  on("pointerdown", (event) => {
    if (event.button) return false;
    canvas.focus({ preventScroll: true });
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, [event.clientX, event.clientY]);
  });
  on("pointermove", (event) => {
    const before = pointers.get(event.pointerId), now = [event.clientX, event.clientY];
    if (!before) return false;
    const other = [...pointers.values()].find((point) => point !== before);
    const right = now[0] - before[0], down = now[1] - before[1];
    pointers.set(event.pointerId, now);
    if (other) {
      const gap = (point) => Math.hypot(point[0] - other[0], point[1] - other[1]) || 1;
      zoom(gap(now) / gap(before));
      move(right / 2, down / 2);
    } else if (event.shiftKey) {
      move(right, down);
    } else {
      turn(right / 150, down / 150);
    }
  });
  for (const name of ["pointerup", "pointercancel"]) {
    on(name, (event) => pointers.delete(event.pointerId));
  }
  on("wheel", (event) => zoom(Math.exp(-event.deltaY / (event.deltaMode ? 20 : 500))));
  on("dblclick", reset);
  on("keydown", (event) => {
    const arrow = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const factor = { "+": 1.25, "=": 1.25, "-": 0.8 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey) return false;
    if (arrow && event.shiftKey) move(20 * arrow[0], 20 * arrow[1]);
    else if (arrow) turn(0.15 * arrow[0], 0.15 * arrow[1]);
    else if (factor) zoom(factor);
    else if (event.key === "0") reset();
    else return false;
  });

  reset();
  viewer.classList.add("running");
  draw();
  addEventListener("resize", redraw);
}

document.querySelectorAll(".viewer").forEach(start);
