// Saves a figure from the page itself, so that the one file needs no other.
const SAVED_DPI = 600;
const POINTS_PER_INCH = 72;

function offer(blob, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(blob);
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

async function saveFigure(button) {
  const figure = button.closest("figure");
  const svg = figure.querySelector("svg");
  const text = new XMLSerializer().serializeToString(svg);
  const name = `${figure.dataset.name}.${button.dataset.format}`;
  if (button.dataset.format === "svg") {
    offer(new Blob([text], { type: "image/svg+xml" }), name);
    return;
  }
  const image = new Image();
  image.src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(text)}`;
  await image.decode();
  const canvas = document.createElement("canvas");
  const { width, height } = svg.viewBox.baseVal;
  canvas.width = Math.round((width * SAVED_DPI) / POINTS_PER_INCH);
  canvas.height = Math.round((height * SAVED_DPI) / POINTS_PER_INCH);
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  canvas.toBlob((blob) => offer(blob, name), "image/png");
}

for (const button of document.querySelectorAll("figcaption button")) {
  button.addEventListener("click", () => saveFigure(button));
}
