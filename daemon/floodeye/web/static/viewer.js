// The cursor on a hydrograph, the picture behind a reading, and the time-lapse. See web/viewer.py.
//
// Times are Unix seconds. A refresh replaces the plot, so what was chosen is kept here, by time.
"use strict";

(() => {
  const viewer = document.getElementById("viewer");
  if (!viewer) { // the station has no reading yet
    setInterval(() => document.getElementById("viewed").dataset.gauge && location.reload(), 1000);
    return;
  }
  const [FILM_MS, SLOWEST_MS, FASTEST_MS] = [15000, 600, 120];
  const [POLL_MS, POLLS, DRAG_PX] = [1000, 90, 12];
  const find = (selector) => viewer.querySelector(selector);
  const [chart, overlay, readout, note] = ["#chart", ".overlay", "output", "#picture-note"].map(find);
  const [play, slider, more, back] = ["#play", "#frame", "#more", "#back"].map(find);
  const [screen, caption] = ["#past .screen", "#past figcaption"].map(find);
  const mayFetch = "fetch" in viewer.dataset;
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

  let plot = null; // {start, end, readings: [[time, height in %, time text, values text]]}
  let pointed = null; // the time under the pointer or the arrow keys
  let pinned = null; // the time of the chosen reading, or of the time-lapse's picture
  let film = null; // {from, to, pictures}
  // Each counts up, so that a slow answer never replaces a later choice.
  let [choice, drawing, playing] = [0, 0, 0];

  // The cursor

  const percent = (time) => (100 * (time - plot.start)) / (plot.end - plot.start);
  const nearest = (time) => plot.readings.reduce((a, b) => (Math.abs(b[0] - time) < Math.abs(a[0] - time) ? b : a));

  function timeAt(event) {
    const box = overlay.getBoundingClientRect();
    const share = Math.min(Math.max((event.clientX - box.left) / box.width, 0), 1);
    return plot.start + share * (plot.end - plot.start);
  }

  function place(element, time) {
    element.hidden = !plot || time === null || time < Math.floor(plot.start) || time > plot.end;
    if (!element.hidden) element.style.left = `${percent(time)}%`;
  }

  function drawCursor() {
    const wanted = pointed ?? pinned;
    const [time = null, height, when, level] = plot && wanted !== null ? nearest(wanted) : [];
    place(find(".pin"), pinned);
    for (const element of [find(".cursor"), readout]) place(element, time);
    if (time === null) return;
    find(".cursor i").style.top = `${height}%`;
    readout.style.translate = `${-percent(time)}%`;
    readout.replaceChildren(`${level} · `, Object.assign(document.createElement("span"), { textContent: when }));
    Object.assign(chart, { ariaValueNow: Math.round(percent(time)), ariaValueText: readout.textContent });
  }

  function readPlot() {
    const figure = find(".hydrograph");
    plot = figure && JSON.parse(figure.dataset.cursor);
    play.disabled = !plot && !film;
    if (plot) {
      const [inner, outer] = [find(".plot"), chart].map((one) => one.getBoundingClientRect());
      const box = { left: inner.left - outer.left, top: inner.top - outer.top, width: inner.width, height: inner.height };
      for (const [side, px] of Object.entries(box)) overlay.style[side] = `${px}px`;
    }
    drawCursor();
  }

  // Pictures

  const address = (from, to) => `${viewer.dataset.pictures}?from=${from}&to=${to}`;

  async function list(from, to) {
    const response = await fetch(address(from, to)).catch(() => null);
    if (!response?.ok) throw new Error("The pictures cannot be listed just now.");
    return (await response.json()).pictures;
  }

  function duration(seconds) {
    if (seconds >= 7200) return `${(seconds / 3600).toFixed(1)} h`;
    return seconds >= 120 ? `${Math.round(seconds / 60)} min` : `${seconds} s`;
  }

  function load(picture) {
    const image = Object.assign(new Image(), { src: picture.url, alt: `The picture of ${picture.local_time}` });
    return image.decode().then(() => image, () => "This picture cannot be shown");
  }

  // The picture and its time change together. `reading` is the time that it was chosen for.
  async function show(picture, reading) {
    const mine = ++drawing;
    const image = await load(picture);
    if (mine !== drawing) return;
    const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
    const time = element(picture.page ? "a" : "b", { textContent: picture.local_time, href: picture.page });
    screen.replaceChildren(image);
    caption.replaceChildren(time, "cameras" in viewer.dataset ? ` · ${picture.camera} ` : " ");
    const offset = picture.time_s - (reading ?? picture.time_s);
    const text = `${duration(Math.abs(offset))} ${offset < 0 ? "before" : "after"} the chosen reading`;
    if (offset) caption.append(element("span", { className: "tag", textContent: text }));
    if (reading === undefined) pinned = picture.time_s;
    drawCursor();
  }

  // Forget the last choice, and show the past or else the latest picture.
  function begin(isPast) {
    stop();
    [film, pinned] = [null, null];
    drawing++;
    find("#present").hidden = isPast;
    find("#past").hidden = back.hidden = !isPast;
    slider.hidden = more.hidden = true;
    for (const element of [screen, caption, note]) element.replaceChildren();
    const mine = ++choice;
    return () => mine === choice;
  }

  // Ask the station for pictures, and pass each longer or nearer list to `use` as they come.
  async function fetchFromStation(from, to, held, use, isWanted) {
    note.textContent = "Asking the station…";
    const { count, message } = await floodeye.post(address(from, to));
    const known = new Set(held.map((one) => one.url));
    const total = known.size + count;
    for (let polls = 0; isWanted() && known.size < total && polls < POLLS; polls++) {
      note.textContent = message;
      await pause(POLL_MS);
      const pictures = await list(from, to);
      if (isWanted() && pictures.some((one) => !known.has(one.url))) use(pictures);
      for (const one of pictures) known.add(one.url);
    }
    const late = "Not arrived yet: the link is slow, or the broker's access rules lack the topic evidence/+.";
    if (isWanted()) note.textContent = !count ? message : known.size < total ? late : "";
  }

  async function reportingErrors(isWanted, work) {
    try {
      await work();
    } catch (error) {
      if (isWanted()) note.textContent = error.message;
    }
  }

  function choose(time) {
    const isWanted = begin(true);
    const reading = (pinned = nearest(time)[0]);
    const use = ([picture]) => (picture ? show(picture, reading) : screen.replaceChildren("No picture near this reading"));
    drawCursor();
    reportingErrors(isWanted, async () => {
      const held = await list(reading, reading);
      if (!isWanted()) return;
      use(held);
      if (mayFetch && held[0]?.time_s !== reading) await fetchFromStation(reading, reading, held, use, isWanted);
    });
  }

  // The time-lapse

  function stop() {
    playing++;
    play.textContent = "▶ Play";
    delete play.dataset.playing;
  }

  async function run() {
    const mine = ++playing;
    [play.textContent, play.dataset.playing, pointed] = ["❚❚ Pause", "", null];
    if (slider.value === slider.max) slider.value = 0;
    while (mine === playing) {
      const [pictures, at] = [film.pictures, slider.valueAsNumber];
      const next = pictures[at + 1];
      const frameMs = Math.min(Math.max(FILM_MS / pictures.length, FASTEST_MS), SLOWEST_MS);
      await Promise.all([show(pictures[at]), next && load(next), pause(frameMs)]);
      if (mine === playing && slider.value === slider.max) stop();
      if (mine === playing) slider.stepUp();
    }
  }

  function useFilm(pictures) {
    film.pictures = pictures;
    slider.max = Math.max(pictures.length - 1, 0);
    slider.value = 0;
    slider.hidden = pictures.length < 2;
    if (pictures.length) run();
    else screen.replaceChildren("No pictures of this period");
  }

  async function fetchMore() {
    const mine = film;
    more.disabled = true;
    const isWanted = () => film === mine;
    await reportingErrors(isWanted, () => fetchFromStation(mine.from, mine.to, mine.pictures, useFilm, isWanted));
    more.disabled = false;
  }

  function startFilm() {
    const isWanted = begin(true);
    const [from, to] = [plot.readings[0][0], plot.readings.at(-1)[0]];
    reportingErrors(isWanted, async () => {
      const pictures = await list(from, to);
      if (!isWanted()) return;
      film = { from, to };
      more.hidden = !mayFetch;
      useFilm(pictures);
      if (mayFetch && pictures.length < 2) await fetchMore();
    });
  }

  function playIfAsked() {
    if (location.hash !== "#play") return;
    history.replaceState(null, "", location.search); // so that the same link works again
    scrollTo(0, 0);
    if (plot) startFilm();
  }

  function showLatest() {
    if (viewer.querySelector(".player :focus")) play.focus();
    begin(false);
    drawCursor();
  }

  play.onclick = () => ("playing" in play.dataset ? stop() : film?.pictures.length > 1 ? run() : plot && startFilm());
  slider.oninput = () => {
    stop();
    show(film.pictures[slider.valueAsNumber]);
  };
  more.onclick = fetchMore;
  back.onclick = showLatest;

  // Pointer and keys. Dragging a mouse zooms in, and dragging a finger moves the cursor.

  let pressed = null;
  const isZooming = (event) => pressed && event.pointerType === "mouse" && Math.abs(event.clientX - pressed.x) > DRAG_PX;

  function point(time) {
    pointed = time;
    drawCursor();
  }

  function zoom(times) {
    const [from, to] = times.sort((a, b) => a - b).map((time) => `${new Date(1000 * time).toISOString().slice(0, 19)}Z`);
    const kept = [...viewer.querySelectorAll(".below [type=hidden]")].map((one) => [one.name, one.value]);
    location.search = new URLSearchParams({ ...Object.fromEntries(kept), from, to });
  }

  chart.onpointerdown = (event) => {
    if (!plot || event.button) return;
    pressed = { x: event.clientX, time: timeAt(event) };
    chart.setPointerCapture(event.pointerId);
  };
  chart.onpointermove = (event) => {
    if (!plot) return;
    const [time, selection] = [timeAt(event), find(".selection")];
    point(time);
    place(selection, isZooming(event) ? Math.min(time, pressed.time) : null);
    if (pressed) selection.style.width = `${Math.abs(percent(time) - percent(pressed.time))}%`;
  };
  chart.onpointerup = (event) => {
    if (plot && isZooming(event)) zoom([pressed.time, timeAt(event)]);
    else if (plot && pressed) choose(timeAt(event));
    pressed = null;
  };
  chart.onpointerleave = chart.onblur = () => point(null);
  chart.onpointercancel = () => { pressed = null; };
  chart.onkeydown = (event) => {
    if (!plot || event.altKey || event.ctrlKey || event.metaKey) return;
    const times = [...new Set(plot.readings.map((one) => one[0]))];
    const at = times.indexOf(nearest(pointed ?? pinned ?? plot.end)[0]);
    const step = { ArrowLeft: -1, ArrowRight: 1, PageUp: -20, PageDown: 20, Home: -Infinity, End: Infinity }[event.key];
    if (step) point(times[Math.min(Math.max(at + step, 0), times.length - 1)]);
    else if (event.key === "Enter" || event.key === " ") choose(times[at]);
    else if (event.key === "Escape") showLatest();
    else return;
    event.preventDefault();
  };

  // Without this, an alarm on another gauge would change the plot under the chosen picture.
  const query = new URLSearchParams(location.search);
  query.set("gauge", find("[name=gauge]").value);
  history.replaceState(null, "", `?${query}${location.hash}`);

  new MutationObserver(readPlot).observe(chart, { childList: true });
  new ResizeObserver(readPlot).observe(chart);
  addEventListener("hashchange", playIfAsked);
  readPlot();
  playIfAsked();
})();
