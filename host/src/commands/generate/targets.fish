function __belljar_targets
    set -l endings (belljar generate endings -- (commandline -cp | string collect) 2>/dev/null)
    or return
    set -l typed (commandline -ct | string unescape)
    string join \n -- "$typed"$endings
    return 0
end
complete -c belljar -f -n '__belljar_targets >/dev/null' -a '(__belljar_targets)'
