
// A plot's values, shown for the point nearest to the pointer or the finger.
const tip = document.getElementById("tip");
const spot = document.getElementById("spot");
const readings = new WeakMap();

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function hideValues() {
  tip.hidden = spot.hidden = true;
}

function showAt(x, y, heading, lines) {
  tip.replaceChildren(element("b", {}, heading), ...lines);
  tip.hidden = spot.hidden = false;
  const left = Math.max(4, Math.min(x - tip.offsetWidth / 2, document.documentElement.clientWidth - tip.offsetWidth - 4));
  const above = y - tip.offsetHeight - 16;
  Object.assign(tip.style, { left: `${left + scrollX}px`, top: `${(above < 48 ? y + 16 : above) + scrollY}px` });
  Object.assign(spot.style, { left: `${x + scrollX}px`, top: `${y + scrollY}px` });
}

function showValues(event) {
  const mark = event.target.closest?.("[data-tip]");
  if (mark) {
    const box = mark.getBoundingClientRect();
    return showAt(box.x + box.width / 2, box.y + box.height / 2, mark.dataset.when, [element("div", {}, mark.dataset.tip)]);
  }
  const plot = event.target.closest?.("svg[data-values]");
  if (!plot) return hideValues();
  if (!readings.has(plot)) {
    const [axis, layers] = JSON.parse(plot.dataset.values);
    const points = layers.flatMap(([name, colour, rows]) => rows.map(([x, y, where, value]) => ({ name, colour, x, y, where, value })));
    readings.set(plot, { axis, points });
  }
  const { axis, points } = readings.get(plot);
  if (!points.length) return hideValues();
  const toScreen = plot.getScreenCTM();
  const pointer = new DOMPoint(event.clientX, event.clientY).matrixTransform(toScreen.inverse());
  // Across counts for far more than up and down, so that a column answers along its whole height.
  const distance = (point) => 40 * Math.abs(point.x - pointer.x) + Math.abs(point.y - pointer.y);
  const nearest = points.reduce((best, point) => (distance(point) < distance(best) ? point : best));
  const lines = points.filter((point) => point.where === nearest.where).slice(0, 12).map((point) => {
    const swatch = element("i");
    swatch.style.background = point.colour;
    return element("div", {}, swatch, `${point.name}: ${point.value}`);
  });
  const at = new DOMPoint(nearest.x, nearest.y).matrixTransform(toScreen);
  showAt(at.x, at.y, axis ? `${axis}: ${nearest.where}` : nearest.where, lines);
}

document.addEventListener("pointermove", showValues);
document.addEventListener("pointerdown", showValues);
document.addEventListener("pointercancel", hideValues);
document.addEventListener("keydown", hideValues);
addEventListener("resize", hideValues);
