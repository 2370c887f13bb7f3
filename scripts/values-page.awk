# Turns the chart's values.yaml into a table. The comment above a value is its meaning.

BEGIN {
  print "<!-- Generated from charts/postern/values.yaml by `make generate`. -->"
  print "# Chart values\n\nThe chart refuses a value that it does not know, or one of the wrong type.\n"
  print "| Value | Default | Meaning |\n|---|---|---|"
}

function row(value) {
  gsub(/\|/, "\\|", meaning)
  printf "| `%s` | %s |%s |\n", path, value, meaning
  meaning = ""
}

/^ *#/ { sub(/^ *#/, ""); meaning = meaning $0; next }
/^ *- / { if (meaning != "") row("See [`values.yaml`](../charts/postern/values.yaml)"); next }
/:/ {
  if (opened && meaning != "") meaning = substr(meaning, opened + 1)
  depth = (match($0, /[^ ]/) - 1) / 2
  colon = index($0, ":")
  keys[depth] = substr($0, 2 * depth + 1, colon - 2 * depth - 1)
  path = keys[0]
  for (level = 1; level <= depth; level++) path = path "." keys[level]
  value = substr($0, colon + 2)
  # The comment above a group is dropped when the group's first value comes.
  opened = value == "" ? length(meaning) : 0
  if (value != "") row("`" value "`")
}
