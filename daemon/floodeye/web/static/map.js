// A map of the stations in Web Mercator, which needs no network.
//
// It marks each element of the page that has data-place="LATITUDE LONGITUDE", data-name, data-state
// and data-tone, and is not hidden. A mark leads where the element's first link does. Positions are
// in turns of the globe: x eastwards from the date line, and y southwards from 85.05 degrees north.
"use strict";

(() => {
  const map = document.getElementById("map");
  if (!map) return;
  const [tiles, svg, ground, graticule, marks, scaleBar, failure] =
    [".tiles", "svg", ".ground", ".graticule", ".marks", ".scale", ".failure"].map((one) => map.querySelector(one));
  const SHAPES = { // worst first
    emergency: "M0-11 11 0 0 11-11 0Z",
    warning: "M0-10 10 8H-10Z",
    silent: "M-8-5-5-8 0-3 5-8 8-5 3 0 8 5 5 8 0 3-5 8-8 5-3 0Z",
    watch: "M-7.5 0a7.5 7.5 0 1 0 15 0a7.5 7.5 0 1 0-15 0",
    unknown: "M-4-4h8v8h-8Z",
    ok: "M-4.5-4.5h9v9h-9Z",
  };
  const TONES = Object.keys(SHAPES);
  const [TILE_PX, EQUATOR_M, MAX_LATITUDE] = [256, 40075017, 85.0511];
  const [MIN_SCALE, FIT_SCALE, MAX_SCALE] = [2 ** 8, 2 ** 21, 2 ** 27]; // pixels to a turn
  const GROUND_SCALE = 2 ** 16;
  const [MAX_LABELS, MAX_LABEL_CHARS, PAN_PX] = [120, 28, 80];
  const view = { x: 0.5, y: 0.5, scale: MIN_SCALE, width: 0, height: 0 };
  const [pointers, loadedTiles] = [new Map(), new Map()];
  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = `600 12px ${getComputedStyle(map).fontFamily}`;
  let [stations, shapes, known, groundOrigin] = [[], [], "", null];
  let [isMoved, isDragged, isDrawPending, isSyncPending] = [false, false, false, false];

  const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
  const wrap = (turns) => turns - Math.round(turns); // the shorter way round the globe
  const toX = (longitude) => longitude / 360 + 0.5;
  const toY = (latitude) => 0.5 - Math.asinh(Math.tan(clamp(latitude, -MAX_LATITUDE, MAX_LATITUDE) * Math.PI / 180)) / 2 / Math.PI;
  const toLatitude = (y) => Math.atan(Math.sinh((0.5 - y) * 2 * Math.PI)) * 180 / Math.PI;
  const screenX = (x) => view.width / 2 + wrap(x - view.x) * view.scale;
  const screenY = (y) => view.height / 2 + (y - view.y) * view.scale;
  const roundDown = (value) => [5, 2, 1].map((times) => times * 10 ** Math.floor(Math.log10(value))).find((step) => step <= value * 1.000001);

  function make(tag, attributes, ...children) {
    const element = document.createElementNS(svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.append(...children);
    return element;
  }

  function makeStation({ place, name, state, tone, href }) {
    const [latitude, longitude] = place.split(" ").map(Number);
    const text = name.length > MAX_LABEL_CHARS ? `${name.slice(0, MAX_LABEL_CHARS - 1)}…` : name;
    const label = make("text", {}, text);
    // Not in the order of the tab key, since the list has the same links.
    const mark = make("a", { class: tone, tabindex: -1, ...(href && { href }) },
      make("title", {}, `${name}: ${state}`), make("circle", { r: 14 }), make("path", { d: SHAPES[tone] ?? SHAPES.unknown }), label);
    return { x: toX(longitude), y: toY(latitude), rank: TONES.indexOf(tone), mark, label, width: ruler.measureText(text).width };
  }

  function sync() {
    isSyncPending = false;
    const all = [...document.querySelectorAll("[data-place]")];
    const found = all.filter((one) => !one.hidden).map((one) => {
      const { place, name, state, tone } = one.dataset;
      return { place, name, state, tone, href: one.querySelector("a")?.getAttribute("href") };
    });
    if (map.hidden !== !all.length) map.hidden = !all.length;
    if (known === (known = JSON.stringify(found))) return;
    stations = found.map(makeStation).sort((a, b) => a.rank - b.rank);
    marks.replaceChildren(...stations.map((one) => one.mark).reverse()); // the worst on top
    if (!isMoved) fit();
    draw();
  }

  // The widest gap between longitudes is left out, wherever the date line is.
  function fit() {
    if (!stations.length || !view.width) return;
    const xs = stations.map((one) => one.x).sort((a, b) => a - b);
    const gaps = xs.map((x, index) => (xs[index + 1] ?? xs[0] + 1) - x);
    const [gap, ys] = [Math.max(...gaps), stations.map((one) => one.y)];
    const [top, bottom] = [Math.min(...ys), Math.max(...ys)];
    [view.x, view.y] = [xs[gaps.indexOf(gap)] + gap / 2 + 0.5, (top + bottom) / 2];
    const fitting = Math.min(Math.max(view.width - 140, 50) / Math.max(1 - gap, 0), Math.max(view.height - 100, 50) / (bottom - top));
    view.scale = clamp(fitting, MIN_SCALE, FIT_SCALE);
  }

  function drawStations() {
    const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const visible = [];
    for (const station of stations) {
      const [x, y] = [screenX(station.x), screenY(station.y)];
      const isInside = x > -10 && x < view.width + 10 && y > -10 && y < view.height + 10;
      station.mark.style.display = isInside ? "" : "none";
      station.label.style.display = "none";
      station.mark.setAttribute("transform", `translate(${x.toFixed(1)} ${y.toFixed(1)})`);
      if (isInside) visible.push({ ...station, x, y, left: x - 9, right: x + 9, top: y - 9, bottom: y + 9 });
    }
    marks.classList.toggle("crowded", visible.length > MAX_LABELS);
    // A name goes beside, above or below its mark. It may cover only the marks of calmer stations.
    const taken = [{ left: view.width - 56, right: view.width, top: 0, bottom: 152 }]; // the buttons
    for (const { x, y, width, label, rank } of visible.slice(0, MAX_LABELS)) {
      const free = [[13, 4], [-13 - width, 4], [-width / 2, -15], [-width / 2, 24]]
        .map(([dx, dy]) => ({ dx, dy, left: x + dx - 2, right: x + dx + width + 2, top: y + dy - 13, bottom: y + dy + 4 }))
        .filter((box) => box.left >= 0 && box.right <= view.width && box.top >= 0 && !taken.some((other) => overlap(box, other)));
      const box = free.find((one) => !visible.some((other) => overlap(one, other)))
        ?? free.find((one) => !visible.some((other) => other.rank <= rank && overlap(one, other)));
      if (!box) continue;
      taken.push(box);
      label.setAttribute("x", box.dx);
      label.setAttribute("y", box.dy);
      label.style.display = "";
    }
  }

  function drawGraticule() {
    const step = Math.min(45, roundDown(360 * 220 / view.scale));
    const decimals = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
    const name = (degrees, positive, negative) => `${Math.abs(degrees).toFixed(decimals)}°${degrees < -step / 2 ? negative : positive}`;
    const [halfWidth, halfHeight] = [view.width / 2 / view.scale, view.height / 2 / view.scale];
    const parts = [];
    for (let count = Math.ceil((view.x - halfWidth - 0.5) * 360 / step); toX(count * step) < view.x + halfWidth; count++) {
      const x = view.width / 2 + (toX(count * step) - view.x) * view.scale;
      parts.push(make("path", { d: `M${x} 0V${view.height}` }), make("text", { x: x + 3, y: 11 }, name(360 * wrap(count * step / 360), "E", "W")));
    }
    const north = Math.min(MAX_LATITUDE, toLatitude(view.y - halfHeight));
    for (let count = Math.ceil(Math.max(-MAX_LATITUDE, toLatitude(view.y + halfHeight)) / step); count * step < north; count++) {
      const y = screenY(toY(count * step));
      parts.push(make("path", { d: `M0 ${y}H${view.width}` }));
      if (y > 26) parts.push(make("text", { x: 3, y: y - 3 }, name(count * step, "N", "S")));
    }
    graticule.replaceChildren(...parts);
    const pixelM = EQUATOR_M * Math.cos(toLatitude(view.y) * Math.PI / 180) / view.scale;
    const lengthM = roundDown(120 * pixelM);
    scaleBar.textContent = lengthM < 1000 ? `${lengthM} m` : `${lengthM / 1000} km`;
    scaleBar.style.width = `${lengthM / pixelM}px`;
  }

  // SVG has single precision, so the paths are counted from a point near the view.
  function drawGround() {
    if (!shapes.length) return;
    if (!groundOrigin || Math.hypot(wrap(groundOrigin.x - view.x), groundOrigin.y - view.y) > 0.05) {
      const origin = groundOrigin = { x: view.x, y: view.y };
      const trace = (line) => {
        const middle = toX(line.reduce((sum, [longitude]) => sum + longitude, 0) / line.length);
        const west = middle - wrap(middle - origin.x);
        return `M${line.map(([longitude, latitude]) => [toX(longitude) - west, toY(latitude) - origin.y].map((one) => (one * GROUND_SCALE).toFixed(3))).join(" ")}`;
      };
      ground.replaceChildren(...["land", "lake", "border", "river"].map((kind) => {
        const lines = shapes.filter((one) => one.kind === kind).flatMap((one) => one.lines);
        return make("path", { class: kind, d: lines.filter((line) => line.length).map(trace).join("") });
      }));
    }
    ground.setAttribute("transform", `translate(${screenX(groundOrigin.x)} ${screenY(groundOrigin.y)}) scale(${view.scale / GROUND_SCALE})`);
  }

  function drawTiles() {
    const z = clamp(Math.round(Math.log2(view.scale / TILE_PX)), 0, Number(map.dataset.maxZoom));
    const [count, size] = [2 ** z, view.scale / 2 ** z];
    const [left, top] = [view.x * view.scale - view.width / 2, view.y * view.scale - view.height / 2];
    const unused = new Set(loadedTiles.keys());
    for (let y = Math.max(0, Math.floor(top / size)); y < count && y * size < top + view.height; y++) {
      for (let x = Math.floor(left / size); x * size < left + view.width; x++) {
        const key = `${z}/${x}/${y}`;
        if (!unused.delete(key)) loadedTiles.set(key, loadTile({ z, x: (x % count + count) % count, y }));
        const [tileLeft, tileTop] = [Math.round(x * size - left), Math.round(y * size - top)];
        const side = `${Math.ceil(size)}px`;
        Object.assign(loadedTiles.get(key).style, { left: `${tileLeft}px`, top: `${tileTop}px`, width: side, height: side });
      }
    }
    for (const key of unused) {
      loadedTiles.get(key).remove();
      loadedTiles.delete(key);
    }
  }

  function loadTile(place) {
    // Tile servers refuse a request with no Referer, which the page's own policy would leave out.
    const image = Object.assign(new Image(), { alt: "", referrerPolicy: "origin" });
    image.onerror = () => { [image.hidden, failure.hidden] = [true, false]; };
    image.onload = () => { failure.hidden = !tiles.querySelector("[hidden]"); };
    image.src = map.dataset.tiles.replace(/{([zxy])}/g, (_, name) => place[name]);
    return tiles.appendChild(image);
  }

  function draw() {
    if (!view.width) return;
    if (map.dataset.tiles) drawTiles();
    drawGround();
    drawGraticule();
    drawStations();
  }

  // Move by some pixels, and zoom about a point that is counted from the middle.
  function move(dx, dy, factor = 1, [x, y] = [0, 0]) {
    const scale = clamp(view.scale * factor, MIN_SCALE, MAX_SCALE);
    view.x += (x - dx) / view.scale - x / scale;
    view.y = clamp(view.y + (y - dy) / view.scale - y / scale, 0, 1);
    [view.scale, isMoved] = [scale, true];
    if (!isDrawPending) requestAnimationFrame(() => { isDrawPending = false; draw(); });
    isDrawPending = true;
  }

  function locate(event) {
    const box = svg.getBoundingClientRect();
    return [event.clientX - box.left - view.width / 2, event.clientY - box.top - view.height / 2];
  }

  const KEYS = {
    ArrowLeft: () => move(PAN_PX, 0),
    ArrowRight: () => move(-PAN_PX, 0),
    ArrowUp: () => move(0, PAN_PX),
    ArrowDown: () => move(0, -PAN_PX),
    "+": () => move(0, 0, 2),
    "=": () => move(0, 0, 2),
    "-": () => move(0, 0, 0.5),
    0: () => { isMoved = false; fit(); draw(); },
  };
  map.addEventListener("keydown", (event) => {
    if (!KEYS[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    KEYS[event.key]();
  });
  for (const button of map.querySelectorAll("button")) button.onclick = KEYS[button.value];
  svg.addEventListener("wheel", (event) => {
    event.preventDefault();
    move(0, 0, 2 ** clamp(-event.deltaY / (event.deltaMode ? 6 : 200), -1, 1), locate(event));
  }, { passive: false });
  svg.addEventListener("dblclick", (event) => move(0, 0, 2, locate(event)));
  svg.addEventListener("dragstart", (event) => event.preventDefault());
  svg.addEventListener("click", (event) => isDragged && event.preventDefault());
  svg.addEventListener("pointerdown", (event) => {
    if (!pointers.size) isDragged = false;
    if (event.button === 0) pointers.set(event.pointerId, locate(event));
  });
  addEventListener("pointermove", (event) => {
    const from = pointers.get(event.pointerId);
    if (!from) return;
    const [to, distance] = [locate(event), (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1])];
    if (!isDragged && distance(from, to) < 5) return; // still a click
    isDragged = true;
    pointers.set(event.pointerId, to);
    const other = [...pointers.values()].find((one) => one !== to);
    if (other) move(0, 0, Math.max(distance(to, other), 1) / Math.max(distance(from, other), 1), other);
    else move(to[0] - from[0], to[1] - from[1]);
  });
  for (const end of ["pointerup", "pointercancel"]) addEventListener(end, (event) => pointers.delete(event.pointerId));

  new ResizeObserver(() => {
    [view.width, view.height] = [map.clientWidth, map.clientHeight];
    if (!isMoved) fit();
    draw();
  }).observe(map);
  new MutationObserver((changes) => {
    if (isSyncPending || changes.every((change) => map.contains(change.target))) return;
    isSyncPending = true;
    setTimeout(sync, 100);
  }).observe(document.querySelector("main"), { subtree: true, childList: true, attributeFilter: ["hidden", "data-place", "data-tone"] });
  if (map.dataset.background) {
    fetch(map.dataset.background).then((response) => (response.ok ? response.json() : Promise.reject(response)))
      .then((found) => { shapes = found; draw(); }, () => { failure.hidden = false; });
  }
  sync();
})();
