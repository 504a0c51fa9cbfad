// Each module draws its own part of every screen that the server sends.
import { act } from "./channel.js";
import "./projects.js";
import "./files.js";
import { shown } from "./map.js";
import "./editor.js";
import "./sheet.js";
import "./question.js";

document.body.ariaBusy = true;
Shiny.initializedPromise.then(() => act("show", { plate: shown.plate }));
