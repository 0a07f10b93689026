// The card "Find what changes" of the memory view.

/** @import { Change } from "./change-finder.js" */

import { ChangeFinder, LONGEST_MINUTES } from "./change-finder.js";
import { el, show } from "./dom.js";
import { bitDigits, counted, timeOfDay, wordName } from "./format.js";
import { bar, button, muted, note } from "./parts.js";
import { BITS, isSet, wordIn } from "./word.js";

const MOST_NAMED = 12; // muted words

export class ChangeLog {
  #station;
  #select;
  #size = 0;
  #from = el("input", { class: "short", value: "D0000", "aria-label": "First word" });
  #to = el("input", { class: "short", "aria-label": "Last word" });
  #learns = el("input", { type: "checkbox", checked: true });
  #switch = button("Start", () => this.#startOrStop(), { class: "primary push" });
  #state = el("p", { class: "note", role: "status" });
  #log = el("div", { class: "changes", role: "log", "aria-label": "Changes" });
  /** @type {ChangeFinder | null} */
  #finder = null;

  /**
   * @param {string} station
   * @param {(word: number, bit: number | null) => void} select
   */
  constructor(station, select) {
    this.#station = station;
    this.#select = select;
    this.root = el(
      "section",
      { class: "finder" },
      bar(el("h2", {}, "Find what changes"), this.#switch),
      bar(
        el("span", { class: "group" }, this.#from, "to", this.#to),
        el("label", {}, this.#learns, "Mute what changes by itself"),
      ),
      this.#state,
      this.#log,
    );
    this.#say("muted", "Start, wait until it is ready, and then press the button on the panel.");
  }

  /** @param {number} size The words that the station has. */
  fitTo(size) {
    if (size !== this.#size) this.#to.value = wordName(size - 1);
    this.#size = size;
  }

  stop() {
    this.#finder?.stop();
  }

  #startOrStop() {
    if (this.#finder && this.#finder.phase !== "stopped") {
      this.stop();
      this.#draw();
      return;
    }
    const first = wordIn(this.#from.value);
    const last = wordIn(this.#to.value);
    if (first === null || last === null || first > last || last >= this.#size) {
      this.#say("bad", `Give a range within D0000 to ${wordName(this.#size - 1)}.`);
      return;
    }
    this.#finder = new ChangeFinder(this.#station, first, last);
    this.#finder.run(this.#learns.checked, () => this.#draw());
    this.#draw();
  }

  /**
   * @param {string} tone
   * @param {string} text
   */
  #say(tone, text) {
    show(this.#state, el("span", { class: tone }, text));
  }

  #draw() {
    const finder = this.#finder;
    if (!finder) return;
    const isStopped = finder.phase === "stopped";
    this.#switch.textContent = isStopped ? "Start" : "Stop";
    if (isStopped) {
      this.#say("muted", `It has stopped. A search lasts ${LONGEST_MINUTES} minutes at most.`);
    } else if (finder.failure) {
      this.#say("bad", finder.failure);
    } else if (finder.phase === "learning") {
      this.#say("warn strong", "Learning what changes by itself. Do not touch the panel yet.");
    } else {
      this.#say(
        "good strong",
        `Ready. Press the button now, and hold it for ${finder.holdSeconds} s.`,
      );
    }
    const rows = finder.changes.map((change) => this.#row(finder, change));
    show(this.#log, rows, finder.muted.size > 0 && mutedNote([...finder.muted]));
  }

  /**
   * @param {ChangeFinder} finder
   * @param {Change} change
   */
  #row(finder, { time, word, old, value }) {
    const differing = BITS.filter((bit) => isSet(old, bit) !== isSet(value, bit));
    const bits = differing.map((bit) => {
      const label = `bit ${bitDigits(bit)} ${isSet(value, bit) ? "on" : "off"}`;
      return button(label, () => this.#select(word, bit), { class: "link" });
    });
    const mute = () => {
      finder.mute(word);
      this.#draw();
    };
    return el(
      "div",
      { class: "change", "data-key": `${time} ${word}` },
      muted(timeOfDay(time)),
      button(wordName(word), () => this.#select(word, null), { class: "link mono strong" }),
      el("span", { class: "mono" }, `${old} → ${value}`),
      el("span", { class: "group bits-changed" }, bits),
      button("Mute", mute, { class: "push" }),
    );
  }
}

/** @param {number[]} words */
function mutedNote(words) {
  const names = words.slice(0, MOST_NAMED).map(wordName);
  if (words.length > MOST_NAMED) names.push("…");
  return note(`${counted(words.length, "word")} muted: ${names.join(", ")}`);
}
