import { cell, download, el, get, rowsThatFit, show, table } from "./dom.js";

const COLUMNS = [["Time", "120"], ["", "50"], ["Meaning", "42%"], ["Bytes"]];
const KEPT = 20_000;

export function traceView(root, name, refresh) {
  let frames = [];
  let paused = false;

  function save() {
    const lines = frames.map(([, time, sent, hex, meaning]) => `${new Date(time * 1000).toISOString()} ${sent ? "TX" : "RX"} ${hex}  ${meaning}\n`);
    download(`trace-${name}.txt`, lines);
  }

  function toggle() {
    paused = !paused;
    refresh();
  }

  return async (status, current) => {
    if (!status.lines.some((line) => line.name === name && line.traceable)) {
      return show(root, el("section", {}, el("div", { class: "bar" }, `There is no trace of ${name}.`)));
    }
    if (!paused) {
      const fresh = await get("trace", { line: name, after: frames.at(-1)?.[0] ?? 0 });
      if (!current()) return;
      frames = [...frames, ...fresh].slice(-KEPT);
    }
    const shown = frames.slice(paused ? -500 : -rowsThatFit(170, 22)).reverse();
    show(root, el("section", {},
      el("div", { class: "bar" }, el("h2", {}, `Frames on ${name}`), el("span", { class: "muted" }, `newest first · ${frames.length} kept`),
        el("span", { class: "group push" },
          el("button", { onclick: toggle, "aria-pressed": String(paused) }, paused ? "Resume" : "Pause"),
          el("button", { onclick: save }, "Download"))),
      table("frames", COLUMNS, shown.map(row))));
  };
}

function row([, time, sent, hex, meaning]) {
  const clock = new Date(time * 1000).toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: 3 });
  const trouble = /checksum|refused|stray|unfinished/.test(meaning);
  return el("tr", {},
    cell("mono muted", clock), cell(`mono strong ${sent ? "" : "good"}`, sent ? "TX" : "RX"),
    cell(trouble && "bad", meaning), el("td", { class: "mono muted", title: hex }, hex));
}
