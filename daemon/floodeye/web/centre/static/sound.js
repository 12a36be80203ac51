// The overview's alarm sound. It is a loop on the audio clock, so it needs no timer, which a
// browser would slow in a background tab.
"use strict";

const alarmSound = (() => {
  const SETTING = "floodeye-sound";
  const FAULT_GRACE_S = 5; // one lost request is no reason to wake anybody
  const BEEPS_HZ = [880, 660, 880, 660];
  const [BEEP_S, CYCLE_S, VOLUME] = [0.25, 2.5, 0.5];
  const [toggle, mute, blocked] = ["sound", "mute", "sound-blocked"].map((id) => document.getElementById(id));
  let context = null;
  let playing = null; // the source, and its cause
  let causes = { incident: false, fault: false };
  let [isWanted, isMuted] = [false, false];

  function play(delayS, loop) {
    const rate = context.sampleRate;
    const buffer = context.createBuffer(1, CYCLE_S * rate, rate);
    const samples = buffer.getChannelData(0);
    for (let index = 0; index < (loop ? BEEPS_HZ.length : 1) * BEEP_S * rate; index++) {
      const [timeS, beeps] = [index / rate, index / rate / BEEP_S];
      const envelope = Math.min(1, 8 * Math.sin(Math.PI * (beeps % 1))); // or each beep would click
      samples[index] = VOLUME * envelope * Math.sin(2 * Math.PI * BEEPS_HZ[Math.floor(beeps)] * timeS);
    }
    const source = new AudioBufferSourceNode(context, { buffer, loop });
    source.connect(context.destination);
    source.start(context.currentTime + delayS);
    return source;
  }

  function apply() {
    if (isWanted && !context) {
      context = new AudioContext();
      context.onstatechange = apply;
      // A browser is less ready to freeze a tab that holds a lock.
      navigator.locks?.request(SETTING, { mode: "shared" }, () => new Promise(() => {}));
    }
    const cause = isWanted && ((causes.incident && "incident") || (causes.fault && !isMuted && "fault"));
    if (cause !== (playing?.cause ?? false)) {
      playing?.source.stop();
      playing = cause ? { cause, source: play(cause === "fault" ? FAULT_GRACE_S : 0, true) } : null;
    }
    const isBlocked = isWanted && context.state !== "running";
    const label = isBlocked ? "Sound blocked" : `Sound ${isWanted ? "on" : "off"}`;
    if (toggle.textContent !== label) toggle.textContent = label;
    toggle.setAttribute("aria-pressed", isWanted && !isBlocked);
    blocked.hidden = !isBlocked;
    mute.hidden = cause !== "fault";
  }

  // An incident sounds until it is acknowledged. A fault has no acknowledgement, and so can be muted.
  function update(present) {
    causes = present;
    isMuted &&= causes.fault;
    apply();
  }

  toggle.onclick = () => {
    isWanted = toggle.getAttribute("aria-pressed") !== "true"; // so a click on "blocked" allows it
    apply();
    if (isWanted) context.resume();
    if (isWanted && playing?.cause !== "incident") play(0, false); // to check the volume by
    try {
      localStorage.setItem(SETTING, isWanted ? "on" : "off");
    } catch { /* storage is forbidden, so the choice lasts as long as the page */ }
  };
  mute.onclick = () => {
    isMuted = true;
    apply();
  };
  for (const gesture of ["click", "keydown"]) {
    addEventListener(gesture, (event) => isWanted && event.target !== toggle && context.resume());
  }
  try {
    isWanted = localStorage.getItem(SETTING) === "on";
  } catch { /* as above */ }
  return { update };
})();
