_belljar_targets() {
    local -a endings
    endings=("${(@f)$(belljar generate endings -- "${words[1,CURRENT-1]} $PREFIX" 2>/dev/null && echo .)}")
    [[ $endings[-1] == . ]] && compadd -- "${(Q)PREFIX}${(@)^endings[1,-2]}"
}
