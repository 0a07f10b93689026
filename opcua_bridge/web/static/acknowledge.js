// Acknowledging alarms. Each is named with the event that the user saw, so an alarm that has
// occurred again since then stays unacknowledged.

/** @import { Alarm } from "./types.js" */

import { explained, post } from "./api.js";
import { form, openDialog } from "./dialog.js";
import { el } from "./dom.js";
import { counted, grouped } from "./format.js";
import { button, muted, toast } from "./parts.js";

const MOST_AT_ONCE = 256;
const MOST_NAMED = 5;
const DONE = ["Good", "BadConditionBranchAlreadyAcked"];

/**
 * @param {Alarm[]} alarms
 * @param {() => void} done
 */
export function openAcknowledgeDialog(alarms, done) {
  const items = alarms.slice(0, MOST_NAMED).map((alarm) => {
    const namesItself = alarm.message.startsWith(`${alarm.station}.`);
    return el("li", {}, alarm.message, !namesItself && el("small", { class: "muted" }, alarm.name));
  });
  const others = alarms.length - items.length;
  if (others) items.push(el("li", {}, muted(`and ${grouped(others)} more`)));
  const comment = el("input", { maxlength: 1000, autocomplete: "off" });
  const message = el("p", { class: "bad", role: "alert" });
  const buttons = el(
    "div",
    { class: "group buttons" },
    button("Cancel", () => dialog.close()),
    el("button", { class: "primary" }, "Acknowledge"),
  );

  async function submit() {
    message.textContent = await failureOf(alarms, comment.value).catch(explained);
    if (message.textContent) return;
    dialog.close();
    done();
    toast(`Acknowledged ${counted(alarms.length, "alarm")}`);
  }

  const commentField = el("label", { class: "field" }, "Comment, if you have one", comment);
  const content = form(submit, el("ul", {}, items), commentField, message, buttons);
  const dialog = openDialog(`Acknowledge ${counted(alarms.length, "alarm")}`, content);
}

/**
 * Acknowledge them. Returns what went wrong, or an empty text.
 * @param {Alarm[]} alarms
 * @param {string} comment
 */
async function failureOf(alarms, comment) {
  /** @type {{name: string, quality: string, reason: string}[]} */
  const results = [];
  for (let start = 0; start < alarms.length; start += MOST_AT_ONCE) {
    const some = alarms
      .slice(start, start + MOST_AT_ONCE)
      .map(({ name, event }) => ({ name, event }));
    const answer = await post("acknowledge", { alarms: some, comment });
    results.push(...answer.results);
  }
  const failed = results.filter((result) => !DONE.includes(result.quality));
  if (!failed.length) return "";
  const first = `${failed[0].name} was not acknowledged, since ${failed[0].reason}.`;
  return failed.length > 1 ? `${first} Nor were ${grouped(failed.length - 1)} more.` : first;
}
