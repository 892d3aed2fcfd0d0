// JSON without rounding. A JavaScript number holds whole numbers only up to 2^53.

/** Wraps text that `JSON.stringify` then writes as it is. Older browsers lack it. */
const { rawJSON } = /** @type {{ rawJSON?: (text: string) => object }} */ (JSON);

const JSON_NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?$/i;
/** A double keeps any number of up to 15 digits, unless its exponent is extreme. */
const SHORT_NUMBER = /^[+-]?[\d.]{1,15}(e[+-]?\d{1,2})?$/i;
/** A string, even one that is cut short; an empty list or object; punctuation; white space. */
const TOKEN = /"(?:[^"\\]|\\.)*"?|\[\s*\]|\{\s*\}|[[\]{},:]|\s+/g;
const MAX_INDENT = 40;

/**
 * As `JSON.parse`, but a whole number too large to be exact is kept as raw JSON.
 * @template T @param {string} text @returns {T}
 */
export function parse(text) {
  /** @param {string} _key @param {unknown} value @param {{ source: string }} [context] */
  function keepExact(_key, value, context) {
    const isTooLarge = Number.isInteger(value) && !Number.isSafeInteger(value);
    return isTooLarge && rawJSON && context ? rawJSON(context.source) : value;
  }
  return JSON.parse(text, keepExact);
}

/** A value from `parse` as a person reads it. @param {unknown} value @returns {string} */
export function display(value) {
  return Object(value).rawJSON ?? String(value);
}

/**
 * A number that a person typed, for `JSON.stringify` to write with all its digits.
 * Other text stays text, so that the daemon says what it should be.
 * @param {string} typed @returns {unknown}
 */
export function exactNumber(typed) {
  const [text, number] = [typed.trim(), Number(typed)];
  const isExact = SHORT_NUMBER.test(text) || String(number) === text;
  if (isExact && Number.isFinite(number)) return number;
  return rawJSON && JSON_NUMBER.test(text) ? rawJSON(text) : typed;
}

/** Changes only white space, so numbers and the order of keys stay. @param {string} json @returns {string} */
export function indent(json) {
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, MAX_INDENT))}`;
  return json.replace(TOKEN, (token) => {
    switch (token) {
      case "[":
      case "{":
        depth++;
        return token + newLine();
      case "]":
      case "}":
        depth = Math.max(depth - 1, 0);
        return newLine() + token;
      case ",":
        return token + newLine();
      case ":":
        return ": ";
      default:
        return token.startsWith('"') ? token : token.replace(/\s/g, "");
    }
  });
}
