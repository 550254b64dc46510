import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: [".venv/", "build/", "dist/"] },
  js.configs.recommended,
  { files: ["station_daemon/**"], languageOptions: { ecmaVersion: 2022, globals: { ...globals.browser, L: "readonly" } } },
  { files: ["tests/**"], languageOptions: { globals: globals.node } },
];
