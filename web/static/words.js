// Figures as people read them, in the units that the commands use.

const numbers = new Intl.NumberFormat("en");

export const count = (number) => numbers.format(number);
export const some = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
/** Rounded down, so that 100% means all. */
export const percent = (share) => `${Math.floor(100 * share + 1e-9)}%`;
export const sentence = (text) =>
  text.replace(/`([^`]*)`/g, "“$1”").replace(/^(waiting|all|the|some|no|it|soaking)\b/, capital);
/** It puts pi2 before pi10. */
export const alphabetically = new Intl.Collator("en", { numeric: true }).compare;

function capital(word) {
  return word[0].toUpperCase() + word.slice(1);
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  const unit = ["B", "KiB", "MiB", "GiB", "TiB"][power];
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${unit}`;
}

export function duration(seconds) {
  for (const [length, unit] of [[86400, "days"], [3600, "hours"], [60, "min"]]) {
    if (seconds >= 2 * length) return `${Math.round(seconds / length)} ${unit}`;
  }
  return `${Math.round(seconds)} s`;
}
