// A button with data-copy="ID" copies the text of that element.
"use strict";

for (const button of document.querySelectorAll("[data-copy]")) {
  const label = button.textContent;
  button.addEventListener("click", async () => {
    const source = document.getElementById(button.dataset.copy);
    getSelection().selectAllChildren(source);
    let isCopied = true;
    try {
      await navigator.clipboard.writeText(source.textContent);
    } catch {
      isCopied = document.execCommand("copy"); // plain HTTP has no navigator.clipboard
    }
    button.textContent = isCopied ? "Copied" : "Selected: press Ctrl+C";
    setTimeout(() => { button.textContent = label; }, 3000);
  });
}
