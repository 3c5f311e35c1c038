// Leave out what this job has nothing for, and draw the rest.

if (!rank) hideAll(".varies");
byId("ends-note").hidden = !report.paths.some(({ closed }) => !closed);
byId("components").hidden = !rank;
measureFrame();
resetZoom();
recolour();
showFirst();
if (centres.length > 1) setUpGallery();
else byId("states").remove();
setUpComponents();
showFindings();
setUpFsc();

document.querySelectorAll("section:not([hidden]) > h2").forEach((heading) => {
  byId("contents").append(element("a", { href: `#${heading.parentElement.id}` }, heading.textContent));
});
new ResizeObserver(() => {
  drawScatter();
  charts.forEach((chart) => chart.resize());
}).observe(byId("scatter"));
new ResizeObserver(drawMolecule).observe(byId("stage"));
