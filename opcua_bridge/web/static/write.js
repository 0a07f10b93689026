// Writing a value. The user types it, sees it beside the old one, and only then sends it.

/** @import { Value } from "./types.js" */

import { Refusal, explained, post, readValues } from "./api.js";
import { form, openDialog } from "./dialog.js";
import { el, show } from "./dom.js";
import { sentence, valueText } from "./format.js";
import { button, muted, qualityPill, toast } from "./parts.js";
import { Repeater } from "./repeater.js";

const DOUBLE_CLICK_MS = 500;
const TICKET_TIMEOUT_MS = 3000;
const WRITE_TIMEOUT_MS = 15_000; // The bridge gives up on a write after 10 s.

/**
 * @param {string} station
 * @param {Value} tag with its present value
 */
export function openWriteDialog(station, tag) {
  new WriteDialog(station, tag);
}

class WriteDialog {
  #station;
  #tag;
  #input;
  #dialog;
  #oldValue = el("dd", { class: "old" });
  #newValue = el("dd", { class: "new" });
  #message = el("p", { class: "bad", role: "alert" });
  #buttons = el("div", { class: "group buttons" });
  /** @type {object | null} */
  #reviewed = null; // the request that the user has been shown

  /**
   * @param {string} station
   * @param {Value} tag
   */
  constructor(station, tag) {
    this.#station = station;
    this.#tag = tag;
    this.#input = inputFor(tag);
    const facts = el(
      "dl",
      {},
      [el("dt", {}, "Tag"), el("dd", { class: "strong" }, `${station}.${tag.name}`)],
      [el("dt", {}, "Address"), el("dd", {}, `${tag.address} `, muted(tag.coding))],
      [el("dt", {}, "Old value"), this.#oldValue],
      [el("dt", {}, "New value"), this.#newValue],
    );
    const submit = () => (this.#reviewed ? this.#send(this.#reviewed) : this.#review());
    this.#dialog = openDialog("Write a value", form(submit, facts, this.#message, this.#buttons));
    this.#showOld(tag);
    this.#edit();
    const reading = new Repeater(() => this.#readOld(), 1000);
    this.#dialog.addEventListener("close", () => reading.stop());
    reading.now();
  }

  async #readOld() {
    const [value] = await readValues(this.#station, [this.#tag.name]).catch(() => []);
    this.#showOld(value);
  }

  /** @param {Value | undefined} value */
  #showOld(value) {
    if (value) show(this.#oldValue, el("b", {}, valueText(value)), " ", qualityPill(value.quality));
    else show(this.#oldValue, muted("It cannot be read."));
  }

  #edit() {
    this.#reviewed = null;
    this.#newValue.replaceChildren(this.#input, muted(hintFor(this.#tag)));
    this.#buttons.replaceChildren(
      button("Cancel", () => this.#dialog.close()),
      el("button", { class: "primary" }, "Review"),
    );
    this.#input.focus();
  }

  async #review() {
    const writes = [{ name: this.#tag.name, value: this.#input.value, layout: this.#tag.layout }];
    const request = { station: this.#station, writes };
    const checked = await this.#checked(request);
    if (!checked) return;
    this.#reviewed = request;
    this.#newValue.replaceChildren(el("b", {}, checked.value || "an empty text"));
    const back = button("Back", () => this.#edit());
    // Neither a double click on Review nor an Enter key that is held down may write.
    const write = el("button", { class: "primary", disabled: true }, "Write");
    setTimeout(() => (write.disabled = false), DOUBLE_CLICK_MS);
    this.#buttons.replaceChildren(back, write);
    back.focus();
  }

  /**
   * Have the bridge check the write. Returns null, and says why, if it would be refused.
   * @param {object} request
   * @returns {Promise<{ticket: string, value: string} | null>}
   */
  async #checked(request) {
    this.#message.textContent = "";
    try {
      const { ticket, results } = await post("check-write", request, {
        timeout: TICKET_TIMEOUT_MS,
      });
      if (ticket) return { ticket, value: results[0].value };
      this.#message.textContent = `Nothing was written: ${results[0].reason}.`;
    } catch (error) {
      this.#message.textContent = `Nothing was written. ${explained(error)}`;
    }
    return null;
  }

  /** @param {object} request */
  async #send(request) {
    const clickedAt = Date.now();
    this.#buttons.replaceChildren(muted("Writing…"));
    const checked = await this.#checked(request);
    // The user may have closed the dialog meanwhile, or the computer may have slept.
    const waitedMs = Math.max(0, Date.now() - clickedAt);
    const isStillWanted = this.#dialog.open && waitedMs < TICKET_TIMEOUT_MS;
    if (!checked || !isStillWanted) {
      this.#end(this.#message.textContent || "Nothing was written, since it came too late.");
      return;
    }
    const failure = await failureOfWrite({
      ...request,
      ticket: checked.ticket,
      waited: waitedMs / 1000,
    });
    if (failure) {
      this.#end(failure);
    } else {
      this.#dialog.close();
      toast(`Wrote ${checked.value} to ${this.#station}.${this.#tag.name}`);
    }
  }

  /**
   * Say why it has failed. No button tries again, since the device may have taken the value.
   * @param {string} failure
   */
  #end(failure) {
    const close = button("Close", () => this.#dialog.close());
    this.#message.textContent = failure;
    this.#buttons.replaceChildren(close);
    close.focus();
    if (!this.#dialog.open) toast(failure);
  }
}

/**
 * Send a write once. Returns what went wrong, or an empty text if the device has confirmed it.
 * @param {object} request with its ticket
 */
async function failureOfWrite(request) {
  const inDoubt = "It may or may not be written. Look at the value before you try again.";
  try {
    const { results } = await post("write", request, { timeout: WRITE_TIMEOUT_MS });
    const { written, quality, reason } = results[0];
    if (written) return "";
    const verdict = written === false ? "It was not written." : inDoubt;
    return `${verdict} ${sentence(reason)} (${quality})`;
  } catch (error) {
    // Even a refusal may be that of a second copy, which a browser sends if a connection breaks.
    return error instanceof Refusal ? inDoubt : `The bridge did not answer. ${inDoubt}`;
  }
}

/** @param {Value} tag */
function inputFor({ type, states, state, value }) {
  const attributes = { "aria-label": "New value" };
  const names = Object.values(states);
  if (!names.length && type === "Boolean") names.push("false", "true");
  if (!names.length)
    return el("input", { ...attributes, autocomplete: "off", required: type !== "String" });
  const present = state ?? value;
  return el(
    "select",
    attributes,
    names.map((name) => el("option", { value: name, selected: name === present }, name)),
  );
}

/** @param {Value} tag */
function hintFor({ type, unit, range }) {
  const hints = [
    unit,
    range && `from ${range[0]} to ${range[1]}`,
    type.includes("[") && "with commas between",
  ];
  return hints.filter(Boolean).join(", ");
}
