/** @typedef {{ number: number, text: string }} Line */

/** @template {keyof HTMLElementTagNameMap} T @param {T} tag @returns {HTMLElementTagNameMap[T]} */
const find = (tag) => document.getElementsByTagName(tag)[0];

/** The socket closes when its version goes. The next begins where this one ended. @param {number} after */
function connect(after) {
  const address = new URL(`socket?after=${after}`, location.href);
  address.protocol = address.protocol.replace("http", "ws");
  const socket = new WebSocket(address);
  socket.onopen = () => (find("button").disabled = false);
  socket.onmessage = (message) => {
    /** @type {Line} */
    const line = JSON.parse(message.data);
    find("ol").appendChild(document.createElement("li")).textContent = line.text;
    after = line.number;
  };
  socket.onclose = () => {
    find("button").disabled = true;
    setTimeout(() => connect(after), 500);
  };
  find("form").onsubmit = (event) => {
    event.preventDefault();
    socket.send(find("input").value);
    find("form").reset();
  };
}

connect(0);
// This connects again by itself.
new EventSource("feed").onmessage = (event) => (find("output").textContent = event.lastEventId);
