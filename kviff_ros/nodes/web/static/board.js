// The map of both pages. Leaflet moves the view, and canvases behind it hold the picture.
import { element } from "./parts.js";

export const map = L.map("map", {
  crs: L.CRS.Simple, center: [0, 0], zoom: 5, minZoom: -16, maxZoom: 16, zoomSnap: 0, zoomDelta: 0.5, keyboardPanDelta: 30,
  wheelPxPerZoomLevel: 120, wheelDebounceTime: 10, zoomAnimation: false, attributionControl: false, zoomControl: false,
});
L.control.zoom({ position: "topright" }).addTo(map);

export const coordinates = (x, y) => `x ${x.toFixed(2)}, y ${y.toFixed(2)}`;

export function view() {
  const corner = map.containerPointToLatLng([0, 0]), size = map.getSize(), scale = 2 ** map.getZoom();
  return {
    scale, width: size.x, height: size.y, left: corner.lng, top: corner.lat,
    x: (x) => (x - corner.lng) * scale, y: (y) => (corner.lat - y) * scale,
  };
}

export function cleared(canvas, { width, height }) {
  const ratio = window.devicePixelRatio, context = canvas.getContext("2d");
  const [across, down] = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
}

export function fitTo(bounds) {
  const size = bounds.getNorthEast().equals(bounds.getSouthWest()) ? { maxZoom: 6 } : {};
  map.fitBounds(bounds, { animate: false, paddingTopLeft: [36, 62], paddingBottomRight: [24, 32], ...size });
}

// Calls back with x and y for a click or a tap, and for Enter, which stands for a click on the cross in the middle.
export function onPlace(callback) {
  map.on("click", ({ latlng }) => callback(latlng.lng, latlng.lat));
  element("map").addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.target !== element("map")) return;
    event.preventDefault();
    callback(map.getCenter().lng, map.getCenter().lat);
  });
}

function showPlace({ lng, lat }) {
  Object.assign(element("pointer"), { hidden: false, textContent: coordinates(lng, lat) });
}

// The cross is for the keyboard. :focus-visible would show it after a tap too, since Leaflet then moves the focus.
const showMiddle = () => element("map").matches(".typing :focus") && showPlace(map.getCenter());
for (const kind of ["keydown", "pointerdown"]) addEventListener(kind, () => document.body.classList.toggle("typing", kind === "keydown"), true);
map.on("mousemove click", ({ latlng }) => showPlace(latlng));
map.on("move", showMiddle);
element("map").addEventListener("focus", showMiddle);
element("map").addEventListener("pointerleave", ({ pointerType }) => { if (pointerType === "mouse") element("pointer").hidden = true; });
new ResizeObserver(() => map.invalidateSize()).observe(element("map"));
