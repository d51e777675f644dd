const asked = new URLSearchParams(location.search);
const shown = {};

async function refresh(part) {
  const first = document.querySelector("[data-study]");
  if (first && !asked.has("study")) asked.set("study", first.dataset.study);
  try {
    if (!document.hidden && (part === "overview" || asked.has("study"))) {
      const answer = await fetch(`${part}?${asked}`);
      if (!answer.ok) throw new Error(answer.statusText);
      const markup = await answer.text();
      if (markup !== shown[part]) document.getElementById(part).innerHTML = shown[part] = markup;
      document.getElementById("link").textContent = "";
    }
  } catch {
    document.getElementById("link").textContent = "The coordinator does not answer. This is the last that it sent.";
  }
  setTimeout(refresh, 1000, part);
}

document.addEventListener("click", (event) => {
  if (event.target.dataset.study) asked.set("study", event.target.dataset.study);
});
refresh("overview");
refresh("study");
