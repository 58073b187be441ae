# Bash breaks words at a colon, so $2 is only the end of a label.
_belljar_targets() {
    local endings ending
    endings=$(belljar generate endings -- "${COMP_LINE:0:COMP_POINT}" 2>/dev/null && echo .) || return
    COMPREPLY=()
    while IFS= read -r ending; do
        [[ $ending ]] && printf -v ending %q "$ending"
        COMPREPLY+=("$2$ending")
    done < <(printf %s "${endings%.}")
}
