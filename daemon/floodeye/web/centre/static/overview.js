// Keeps the overview current, and filters it. Only changed rows are fetched, so a phone can show a
// thousand stations.
"use strict";

(() => {
  const TIMEOUT_MS = 4000;
  const RETRY_MS = 1000;
  const [list, summary, pulse, banner, search, filtered, showMap] =
    ["stations", "summary", "pulse", "lost", "search", "filtered", "show-map"].map((id) => document.getElementById(id));
  const rowOf = (station) => document.getElementById(`station-${station}`);
  const pause = (ms) => new Promise((done) => setTimeout(done, ms));
  const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const clock = makeClock(pulse.dataset.zone || undefined);
  const asked = new URLSearchParams(location.search);
  let condition = asked.get("only") ?? "";
  let cursor = list.dataset.cursor;
  let order = [];
  let heardAt = Date.now();
  let pressedAt = 0;

  function makeClock(timeZone) {
    try {
      return new Intl.DateTimeFormat("en-GB", { timeStyle: "long", timeZone });
    } catch { // a zone that is newer than the browser
      return makeClock("UTC");
    }
  }

  function showLost(why) {
    floodeye.showLost(why, heardAt);
    if (why) pulse.textContent = "Not updating";
    const { ringing, collecting } = summary.querySelector(".counts").dataset;
    // While the centre is lost nothing can be acknowledged, so the sound must be one that can be muted.
    alarmSound.update({ incident: !why && ringing !== "0", fault: Boolean(why) || collecting === "0" });
  }

  function applyFilter() {
    const words = plain(search.value).split(/\s+/).filter(Boolean);
    let shown = 0;
    for (const row of list.children) {
      const isMatch = (!condition || row.dataset.conditions.split(" ").includes(condition))
        && words.every((word) => plain(row.dataset.words).includes(word));
      if (row.hidden === isMatch) row.hidden = !isMatch;
      shown += isMatch;
    }
    for (const button of summary.querySelectorAll("button")) button.setAttribute("aria-pressed", button.value === condition);
    const [count, text] = [filtered.firstElementChild, `${shown} of ${list.children.length} stations`];
    if (count.textContent !== text) count.textContent = text;
    filtered.hidden = !condition && !words.length;
  }

  // The address holds the filter, so that it outlasts a visit to a station.
  function setFilter(only, text) {
    [condition, search.value] = [only, text];
    const query = new URLSearchParams(Object.entries({ only, q: text }).filter(([, value]) => value));
    history.replaceState(null, "", `/${String(query) && "?"}${query}`);
    applyFilter();
  }

  // Parts that are the same stay, and with them a button's focus.
  function place(station, html) {
    const template = document.createElement("template");
    template.innerHTML = html; // the server's own, with all text escaped
    const [old, fresh] = [rowOf(station), template.content.firstElementChild];
    if (!old) return list.append(fresh);
    old.className = fresh.className;
    if (!fresh.dataset.place) delete old.dataset.place;
    Object.assign(old.dataset, fresh.dataset);
    [...fresh.children].forEach((part, index) => {
      if (!part.isEqualNode(old.children[index])) old.children[index].replaceWith(part);
    });
  }

  function arrange() {
    const rows = order.map(rowOf).filter(Boolean); // some may come with the next answer
    let next = list.firstElementChild;
    for (const row of rows) {
      if (row === next) next = next.nextElementSibling;
      else list.insertBefore(row, next);
    }
    while (list.children.length > rows.length) list.lastElementChild.remove();
  }

  function show(news) {
    const focused = document.activeElement;
    const same = focused.matches(".counts button") ? `.counts [value=${focused.value}]`
      : focused.matches(".station .name a") && `.station .name a[href="${focused.getAttribute("href")}"]`;
    if (news.summary !== null) summary.innerHTML = news.summary;
    const [rows, before] = [Object.entries(news.rows), list.children.length];
    for (const [station, html] of rows) place(station, html);
    order = news.order ?? order;
    if (news.order || (order.length && list.children.length > before)) arrange();
    if (news.summary !== null || news.order || rows.length) applyFilter();
    if (document.activeElement !== focused) (same ? document.querySelector(same) : focused)?.focus({ preventScroll: true });
  }

  async function update() {
    const response = await fetch(`/news?cursor=${cursor}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })
      .catch(() => { throw new Error("No contact with the centre."); });
    if (response.status === 401) throw new Error("Logged out: load the page again to log in.");
    if (!response.ok) throw new Error(`The centre reports a fault (${response.status}).`);
    const news = await response.json();
    if (Date.now() - pressedAt < 400) return; // a row must not move from under a finger
    show(news);
    [cursor, heardAt] = [news.cursor, Date.now()];
    [document.title, pulse.textContent] = [`${news.title} · floodeye`, clock.format(new Date(news.time))];
    showLost(null);
  }

  async function follow() {
    for (;;) {
      await update().catch((error) => {
        showLost(error.message);
        return pause(RETRY_MS);
      });
    }
  }

  // A phone that wakes shows the old page before any request has had time to fail.
  function checkAge() {
    if (banner.hidden && Date.now() - heardAt > TIMEOUT_MS) showLost("No contact with the centre.");
  }

  for (const part of [list, summary]) part.addEventListener("pointerdown", () => { pressedAt = Date.now(); });
  summary.addEventListener("click", (event) => {
    const only = event.target.closest("button")?.value;
    if (only) setFilter(only === condition ? "" : only, search.value);
  });
  search.oninput = () => setFilter(condition, search.value);
  filtered.lastElementChild.onclick = () => setFilter("", "");
  showMap.onclick = () => showMap.setAttribute("aria-pressed", list.parentElement.classList.toggle("with-map"));
  document.addEventListener("visibilitychange", checkAge);
  setInterval(checkAge, 1000);
  search.value = asked.get("q") ?? "";
  applyFilter();
  showLost(null);
  follow();
})();
