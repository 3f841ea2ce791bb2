// Draws each figure's first view, and another when its menu changes.
const views = JSON.parse(document.getElementById("views").textContent);

async function draw(figure, index) {
  const { data, layout } = structuredClone(views[figure.id][index]);
  const plot = figure.querySelector(".plot");
  plot.style.height = `${layout.height}px`;
  delete layout.height;
  await Plotly.newPlot(plot, data, layout, {
    responsive: true,
    displaylogo: false,
    showSendToCloud: false,
    modeBarButtonsToRemove: ["select2d", "lasso2d"],
    toImageButtonOptions: { format: "svg", filename: figure.id },
  });
  figure.dataset.view = index;
}

for (const figure of document.querySelectorAll("figure")) {
  figure.querySelector("select")?.addEventListener("change", (event) => draw(figure, event.target.selectedIndex));
  draw(figure, 0);
}
