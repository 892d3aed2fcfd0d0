// Times, digests and errors, as the console writes them.

const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "medium" });
const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {number} time @returns {string} */
export function clock(time) {
  return (new Date(time).toDateString() === new Date().toDateString() ? TIME : DATE).format(time);
}

/** @param {number | null} millis @returns {string} */
export function duration(millis) {
  if (millis === null) return "";
  return millis < 2000 ? `${millis} ms` : `${(millis / 1000).toFixed(1)} s`;
}

/** @param {string | null} digest @returns {string} */
export function short(digest) {
  return digest?.slice(0, 12) ?? "–";
}

/** An error's first line, after its place if it has one. @param {string | null} error @returns {string} */
export function gist(error) {
  const [first, second] = (error ?? "").split("\n", 2);
  const place = second?.match(/^\s*--> (.*)/)?.[1];
  return (place ? `${place}: ${first}` : first).slice(0, 300);
}

/** @param {unknown} error @returns {string} */
export function reason(error) {
  return error instanceof Error ? error.message : String(error);
}
