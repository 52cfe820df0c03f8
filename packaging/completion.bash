# Bash completion for thermocline. The table is made from the commands' own definitions.

_thermocline() {
  local -A table=(
@TABLE@
  )
  local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
  local command=thermocline config=${THERMOCLINE_CONFIG:-/etc/thermocline/thermocline.toml} index word candidates
  for ((index = 1; index < COMP_CWORD; index++)); do
    word=${COMP_WORDS[index]}
    if [[ $word == -c || $word == --config ]]; then config=${COMP_WORDS[index + 1]}; fi
    if [[ $word != -* && ${table["$command $word"]+known} ]]; then command+=" $word"; fi
  done
  # Bash splits --option=value into three words.
  if [[ $current == = ]]; then current=; fi
  if [[ $previous == = ]]; then previous=${COMP_WORDS[COMP_CWORD - 2]}; fi

  if [[ $previous == -?* && ${table["$command $previous"]+known} ]]; then
    candidates=${table["$command $previous"]}
  elif [[ $current == -* ]]; then
    candidates=${table["$command -"]}
  else
    candidates=${table[$command]}
  fi

  COMPREPLY=()
  case $candidates in
    :files) compopt -o default 2>/dev/null ;;
    :folders) compopt -o dirnames 2>/dev/null ;;
    :volumes)
      # Only plain names get through, because compgen expands the words that it is given.
      candidates=$(sed -nE "s/^\s*name\s*=\s*[\"']([[:alnum:]_.-]+)[\"'].*/\1/p" -- "$config" 2>/dev/null)
      ;&
    *) mapfile -t COMPREPLY < <(compgen -W "$candidates" -- "$current") ;;
  esac
}

complete -F _thermocline thermocline
