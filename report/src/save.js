document.addEventListener("click", (event) => {
  if (!event.target.matches("button.save")) return;
  const drawing = event.target.closest("figure").querySelector("svg");
  const link = document.createElement("a");
  link.href = "data:image/svg+xml," + encodeURIComponent(new XMLSerializer().serializeToString(drawing));
  link.download = drawing.getAttribute("aria-label").toLowerCase().replace(/\W+/g, "-") + ".svg";
  link.click();
});
