// Makes a report explorable. The page is complete without it. Users' text is only ever set as textContent.
"use strict";

const SVG = "http://www.w3.org/2000/svg";
// The colours of the saved figure, for chances from 0 to 1.
const VIRIDIS = "#440154 #482878 #3e4989 #31688e #26828e #1f9e89 #35b779 #6ece58 #b5de2b #fde725".split(" ");

function make(parent, tag, attributes = {}, text = "") {
  const drawn = tag === "svg" || parent.namespaceURI === SVG;
  const element = drawn ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function dataIn(element) {
  const script = element.querySelector(":scope > script[type='application/json']");
  return script && JSON.parse(script.textContent);
}

// The distance from (x, y) to a point, or to a line through several from left to right.
function distance(points, x, y) {
  const k = points.findIndex((point) => point[0] >= x);
  if (k < 1) return Math.hypot(...points.at(k).map((value, axis) => value - [x, y][axis]));
  const [[x0, y0], [x1, y1]] = [points[k - 1], points[k]];
  return Math.abs(y0 + ((y1 - y0) * (x - x0)) / (x1 - x0) - y);
}

// For each arrow key, the axis of the picture that it moves along and its direction. The second axis runs down.
const ARROWS = { ArrowRight: [0, 1], ArrowLeft: [0, -1], ArrowDown: [1, 1], ArrowUp: [1, -1] };

// The next spot of a sweep in a direction, or -1. Sideways it is in the nearest column; up and down it stays in its own.
function neighbour(spots, current, [axis, direction]) {
  const here = spots[current].at[0];
  let [best, least] = [-1, Infinity];
  spots.forEach(({ at: [there] }, k) => {
    const [wide, high] = [0, 1].map((each) => Math.abs(there[each] - here[each]));
    const ahead = direction * (there[axis] - here[axis]) > 0 && (axis === 0 || wide < 1);
    const cost = 1e4 * wide + high;
    if (ahead && cost < least) [best, least] = [k, cost];
  });
  return best;
}

// The next allowed design of a front in a direction, or -1. The designs run from one end of the picture to the other.
function nextDesign(spots, current, [axis, direction], allowed) {
  const step = direction * (Math.sign(spots.at(-1).at[0][axis] - spots[0].at[0][axis]) || 1);
  let k = current + step;
  while (allowed[k] === false) k += step;
  return allowed[k] ? k : -1;
}

// Lays a figure's spots over its picture. The pointer and the arrow keys move between them.
// A front passes `choose`, which is called with the position of the design that is picked.
function pointable(figure, spots, choose) {
  const frame = figure.querySelector(".frame");
  const layer = make(frame, "svg", { viewBox: `0 0 1000 ${frame.dataset.height}`, "aria-hidden": "true" });
  const tip = make(frame, "div", { class: "tip", role: "status", hidden: "" });
  const marks = make(layer, "g");
  // A point is a line of no length with round ends.
  const path = (k) => [spots[k].at[0], ...spots[k].at].join(" ");
  const draw = (k, kind) => make(marks, "polyline", { class: `mark ${kind}`, points: path(k) });
  const chosen = make(layer, "polyline", { class: "mark chosen" });
  const pointed = make(layer, "polyline", { class: "mark pointed" });
  layer.classList.add(spots[0].at.length > 1 ? "lines" : "dots");
  let current = -1;
  let allowed = spots.map(() => true);

  function point(k) {
    tip.hidden = k < 0;
    pointed.setAttribute("points", k < 0 ? "" : path(k));
    if (k < 0) return;
    current = k;
    tip.textContent = spots[k].text;
    const [x, y] = spots[k].at[spots[k].at.length >> 1].map((value) => (value * frame.clientWidth) / 1000);
    tip.style.left = `${Math.max(0, Math.min(x + 12, frame.clientWidth - tip.offsetWidth))}px`;
    tip.style.top = `${y > tip.offsetHeight + 14 ? y - tip.offsetHeight - 12 : y + 14}px`;
  }

  function nearest(event) {
    const box = frame.getBoundingClientRect();
    const [x, y] = [event.clientX - box.left, event.clientY - box.top].map((value) => (value * 1000) / box.width);
    let [best, least] = [-1, 60];
    spots.forEach((spot, k) => {
      const away = distance(spot.at, x, y) + (allowed[k] ? 0 : 8);
      if (away < least) [best, least] = [k, away];
    });
    return best;
  }

  frame.tabIndex = 0;
  frame.setAttribute("role", "group");
  frame.setAttribute("aria-label", "Figure. The arrow keys move between its points.");
  frame.addEventListener("pointermove", (event) => point(nearest(event)));
  frame.addEventListener("mouseleave", () => point(-1));
  frame.addEventListener("blur", () => point(-1));
  frame.addEventListener("click", (event) => {
    const k = nearest(event);
    point(k);
    if (choose && k >= 0) choose(k);
  });
  frame.addEventListener("keydown", (event) => {
    const arrow = ARROWS[event.key];
    if (event.key === "Escape") point(-1);
    if (!arrow) return;
    event.preventDefault();
    let k = 0;
    if (choose) k = nextDesign(spots, current, arrow, allowed);
    else if (current >= 0) k = neighbour(spots, current, arrow);
    if (k < 0) return;
    point(k);
    if (choose) choose(k);
  });
  return {
    point,
    select(k) {
      current = k;
      chosen.setAttribute("points", path(k));
    },
    // Greys out the spots whose flag is false, and strikes out the recommended one if it is among them.
    allow(flags, recommended) {
      allowed = flags;
      marks.replaceChildren();
      if (flags.every(Boolean)) return;
      flags.forEach((flag, k) => flag || draw(k, "out"));
      flags.forEach((flag, k) => flag && draw(k, "in"));
      if (flags[recommended]) return;
      const [x, y] = spots[recommended].at[0];
      for (const rise of [-14, 14]) {
        make(marks, "polyline", { class: "mark struck", points: `${x - 14},${y - rise} ${x + 14},${y + rise}` });
      }
    },
  };
}

function copyButton(pre) {
  const button = make(document.body, "button", { type: "button", class: "copy scripted" }, "Copy");
  pre.before(button);
  button.addEventListener("click", async () => {
    let done = true;
    try {
      await navigator.clipboard.writeText(pre.textContent);
    } catch {
      getSelection().selectAllChildren(pre);
      done = document.execCommand("copy");
    }
    button.textContent = done ? "Copied" : "Selected: press Ctrl+C";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

function drawMatrix(parent, { rows, caption }) {
  const figure = make(parent, "figure", { class: "matrix" });
  const canvas = make(figure, "canvas", { width: rows[0].length, height: rows.length, role: "img", "aria-label": "Jump matrix" });
  const pen = canvas.getContext("2d");
  rows.forEach((row, y) =>
    [...row].forEach((digit, x) => {
      pen.fillStyle = digit === " " ? "#fff" : VIRIDIS[digit];
      pen.fillRect(x, y, 1, 1);
    }),
  );
  make(figure, "figcaption", {}, caption);
}

function showDesign(panel, data, k, allowed) {
  const design = data.designs[k];
  panel.replaceChildren();
  if (!allowed) make(panel, "h3", { class: "excluded" }, `Design ${k + 1} (excluded by the sliders)`);
  else make(panel, "h3", {}, `Design ${k + 1}${k === data.recommended ? " (recommended)" : ""}`);
  make(panel, "p", { class: "values" }, data.goals.map((goal, j) => `${goal.name}: ${design.texts[j]}`).join("; "));
  design.words.forEach((sentence) => make(panel, "p", {}, sentence));
  const table = make(make(panel, "div", { class: "wide" }), "table");
  design.limits.forEach((cells, row) => {
    const line = make(table, "tr");
    const isNumber = (column) => ["Value", "Slack"].includes(design.limits[0][column]);
    cells.forEach((cell, column) => make(line, row ? "td" : "th", isNumber(column) ? { class: "number" } : {}, cell));
  });
  if (design.matrix) drawMatrix(panel, design.matrix);
  copyButton(make(panel, "pre", { tabindex: 0 }, design.study));
}

// The study at the foot of the page is that of the chosen design.
function showStudy(data, k) {
  const section = document.querySelector("#study");
  section.querySelector("p").textContent = `This is design ${k + 1}, which is chosen in the front above.`;
  section.querySelector("pre").textContent = data.designs[k].study;
}

// A slider steps through an objective's values, from the best to the worst.
function addSliders(parent, data, changed) {
  const count = make(parent, "p", { role: "status" });
  const sliders = data.goals.map((goal, j) => {
    const order = [...data.designs].sort((a, b) => goal.sign * (a.values[j] - b.values[j]));
    const last = order.length - 1;
    const label = make(parent, "label");
    const text = make(label, "span");
    const input = make(label, "input", { type: "range", min: 0, max: last, value: last, autocomplete: "off" });
    input.addEventListener("input", update);
    return () => {
      const edge = order[input.value];
      text.textContent = `${goal.name} at ${goal.sign > 0 ? "most" : "least"} ${edge.texts[j]}`;
      input.setAttribute("aria-valuetext", edge.texts[j]);
      return (design) => goal.sign * design.values[j] <= goal.sign * edge.values[j];
    };
  });
  function update() {
    const tests = sliders.map((read) => read());
    const flags = data.designs.map((design) => tests.every((test) => test(design)));
    const advice = flags[data.recommended]
      ? "Tighten an objective, or choose a point or a row."
      : `The recommended design, number ${data.recommended + 1}, is excluded. Choose a point or a row, or loosen an objective.`;
    count.textContent = `${flags.filter(Boolean).length} of ${flags.length} designs. ${advice}`;
    changed(flags);
  }
  // A browser may put the thumbs back where they were when the reader returns, and fires no input event for that.
  addEventListener("pageshow", () => setTimeout(update));
  update();
}

function explore(section, data) {
  const figure = section.querySelector("figure");
  const panel = section.querySelector(".chosen-design");
  const rows = [...section.querySelectorAll("table tr")].slice(1);
  let chosen = data.recommended;
  let allowed = data.designs.map(() => true);
  const plot = pointable(figure, dataIn(figure), choose);
  const buttons = rows.map((row, k) => {
    const text = row.cells[0].textContent;
    row.cells[0].textContent = "";
    const button = make(row.cells[0], "button", { type: "button", tabindex: -1 }, text);
    row.addEventListener("click", () => choose(k));
    row.addEventListener("mouseenter", () => plot.point(k));
    row.addEventListener("mouseleave", () => plot.point(-1));
    button.addEventListener("keydown", (event) => {
      const next = k + { ArrowDown: 1, ArrowUp: -1 }[event.key];
      if (!rows[next]) return;
      event.preventDefault();
      choose(next);
      buttons[next].focus();
    });
    return button;
  });

  function choose(k) {
    chosen = k;
    rows.forEach((row, j) => {
      row.classList.toggle("selected", j === k);
      buttons[j].tabIndex = j === k ? 0 : -1;
      buttons[j].setAttribute("aria-pressed", j === k);
    });
    const box = rows[k].closest(".wide");
    const top = rows[k].offsetTop - box.scrollTop;
    if (top < 30 || top > box.clientHeight - 30) box.scrollTop = rows[k].offsetTop - box.clientHeight / 2;
    plot.select(k);
    showDesign(panel, data, k, allowed[k]);
    showStudy(data, k);
  }

  addSliders(section.querySelector(".sliders"), data, (flags) => {
    if (flags[chosen] !== allowed[chosen]) showDesign(panel, data, chosen, flags[chosen]);
    allowed = flags;
    plot.allow(flags, data.recommended);
    rows.forEach((row, k) => row.classList.toggle("out", !flags[k]));
  });
  choose(data.recommended);
}

document.querySelectorAll("pre").forEach(copyButton);
for (const figure of document.querySelectorAll("figure")) {
  const front = figure.closest("#front");
  if (front) explore(front, dataIn(front));
  else if (dataIn(figure)) pointable(figure, dataIn(figure));
}

// Paper cannot unfold.
let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((each) => (each.open = true));
});
addEventListener("afterprint", () => folded.forEach((each) => (each.open = false)));
