// Key combinations as text, such as `Ctrl+Shift+K`. A plugin's frame gets a copy of this file.

const MODIFIERS = ["Ctrl", "Alt", "Shift", "Meta"];

/** The one spelling of a combination. @param {string} written @returns {string} */
export function normalKey(written) {
  const parts = written.split(/\+(?=.)/).map((part) => part.trim().toLowerCase());
  const key = parts.pop() ?? "";
  const held = MODIFIERS.filter((modifier) => parts.includes(modifier.toLowerCase()));
  return [...held, key.charAt(0).toUpperCase() + key.slice(1)].join("+");
}

/** Nothing for a lone modifier, or for a plain key that is being typed. @param {KeyboardEvent} event @returns {string | undefined} */
export function keyOf({ key, code, ctrlKey, altKey, shiftKey, metaKey, target }) {
  const isTyping =
    target instanceof HTMLElement &&
    (target.isContentEditable || target.matches("input, select, textarea"));
  if (
    !key ||
    ["Control", "Alt", "Shift", "Meta"].includes(key) ||
    (isTyping && !ctrlKey && !altKey && !metaKey)
  )
    return undefined;
  // With Alt or Shift a letter or digit may come as another character.
  const plain = /^[a-z0-9]$/i.test(key) ? key : (code.match(/^(?:Key|Digit)(.)$/)?.[1] ?? key);
  const held = MODIFIERS.filter((_, index) => [ctrlKey, altKey, shiftKey, metaKey][index]);
  return normalKey([...held, plain === " " ? "Space" : plain].join("+"));
}
