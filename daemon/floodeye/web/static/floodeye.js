// Shared by every page.
//
// Refreshing: give an element data-refresh="SECONDS". The page is then fetched again at that pace,
// and each element with data-live and an id is replaced by its new self. What is being typed is
// kept. When that fails the page says so, and strikes out each .level and .current.
"use strict";

const floodeye = (() => {
  const TIMEOUT_MS = 8000;
  const served = new WeakMap();
  let heardAt = Date.now();

  // A change by fetch. `body` is FormData, a Blob or a JSON value. Throws the server's message.
  async function post(url, body = {}) {
    const isRaw = body instanceof FormData || body instanceof Blob;
    const headers = { "X-CSRF-Token": document.querySelector("meta[name=csrf]").content };
    if (!isRaw) headers["Content-Type"] = "application/json";
    const response = await fetch(url, { method: "POST", headers, body: isRaw ? body : JSON.stringify(body) })
      .catch(() => { throw new Error("floodeye does not answer. Is it still running?"); });
    const answer = await response.json().catch(() => ({}));
    if (!response.ok) throw new Error(answer.error || `The request failed (${response.status}).`);
    return answer;
  }

  // Say why the page is not current, or with null that it is again.
  function showLost(why, lastHeard = heardAt) {
    const banner = document.getElementById("lost");
    const since = new Date(lastHeard).toLocaleString(undefined, { timeZoneName: "short" });
    const text = why ? `${why} What you see is from ${since} and is not current.` : "";
    if (banner.textContent !== text) banner.textContent = text;
    banner.hidden = !why;
    document.body.classList.toggle("lost", Boolean(why));
    if (why) document.title = "Not current · floodeye";
  }

  // The same control in an old and a new rendering has the same key.
  function controls(region) {
    const all = region.querySelectorAll("input:not([type=hidden]), select, textarea, button, summary, a[href]");
    return new Map([...all].map((one) => {
      const hidden = [...(one.form?.querySelectorAll("[type=hidden]") ?? [])].map((field) => field.value);
      const name = one.id || one.name || one.getAttribute("href") || one.textContent;
      return [JSON.stringify([one.form?.getAttribute("action"), hidden, name]), one];
    }));
  }

  // Keep a region as high as it was until its pictures have come, or the page would jump at every refresh.
  async function holdHeight(region, height) {
    const awaited = [...region.querySelectorAll("img")].filter((image) => !image.complete);
    if (!awaited.length) return;
    region.style.minHeight = `${height}px`;
    await Promise.allSettled(awaited.map((image) => image.decode()));
    region.style.minHeight = "";
  }

  function replace(old, fresh) {
    const html = fresh.outerHTML;
    if (served.get(old) === html) return;
    const [before, focused] = [controls(old), document.activeElement];
    const height = old.offsetHeight;
    old.replaceWith(fresh);
    holdHeight(fresh, height);
    served.set(fresh, html);
    for (const [key, now] of controls(fresh)) {
      const was = before.get(key);
      if (was?.matches("summary")) now.parentElement.open = was.parentElement.open;
      if (was?.matches("input, select, textarea")) now.replaceWith(was);
      if (was === focused) (was.isConnected ? was : now).focus({ preventScroll: true });
    }
  }

  async function refresh() {
    try {
      const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (response.status === 401) return showLost("Logged out: load the page again to log in.");
      if (!response.ok) return showLost(`The server reports a fault (${response.status}).`);
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      const pairs = [...document.querySelectorAll("[data-live]")].map((old) => [old, page.getElementById(old.id)]);
      if (pairs.some(([, fresh]) => !fresh)) return showLost("This page has changed: load it again.");
      for (const [old, fresh] of pairs) replace(old, fresh);
      document.title = page.title;
      heardAt = Date.now();
      showLost(null);
    } catch {
      showLost("No contact with the server.");
    }
  }

  function keepFresh(everyMs) {
    let isPressed = false; // replacing a button under a finger would swallow the click
    addEventListener("pointerdown", () => { isPressed = true; setTimeout(() => { isPressed = false; }, 600); });
    const again = async () => {
      if (!isPressed) await refresh();
      setTimeout(again, isPressed ? 200 : everyMs);
    };
    // A phone that wakes shows the old page before any request has had time to fail.
    const warnIfOld = () => {
      const isOld = Date.now() - heardAt > everyMs + TIMEOUT_MS;
      if (isOld && !document.hidden && !document.body.classList.contains("lost")) showLost("Reconnecting.");
    };
    document.addEventListener("visibilitychange", warnIfOld);
    setInterval(warnIfOld, 1000);
    setTimeout(again, everyMs);
  }

  const refreshing = document.querySelector("[data-refresh]");
  if (refreshing) keepFresh(1000 * Number(refreshing.dataset.refresh));
  return { post, refresh, showLost };
})();
