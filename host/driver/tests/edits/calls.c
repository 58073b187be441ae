/* Makes the system calls that its arguments name, one for each word, and prints all that they
 * tell of a file. Unlike a usual tool it makes no other call, which could hide a gap in the record. */

#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { BASE = 9, EXCHANGE = 2 };

/* Relative paths start here. */
static int base = AT_FDCWD;

static int show_status(const char *path, int flags) {
    struct stat it;
    if (fstatat(base, path, &it, flags)) return -1;
    /* A directory's size may depend on what it has held before. */
    if (getenv("NO_LINK_COUNTS")) it.st_nlink = 0;
    return printf("%o %ld %ld", it.st_mode, (long)it.st_nlink, S_ISDIR(it.st_mode) ? 0 : (long)it.st_size);
}

static int show_text(const char *text, ssize_t length) {
    return length < 0 ? -1 : printf("%.*s", (int)length, text);
}

static int show_listing(const char *path) {
    struct dirent **entries;
    int count = scandirat(base, path, &entries, NULL, alphasort);
    for (int i = 0; i < count; i++) printf("%s:%d ", entries[i]->d_name, entries[i]->d_type);
    return count;
}

static int put(const char *path, int flags) {
    int file = openat(base, path, O_WRONLY | O_CREAT | flags, 0644);
    return file < 0 || write(file, "+", 1) < 0 ? -1 : close(file);
}

static int run(char *path) {
    fflush(stdout);
    if (fork() == 0) {
        execve(path, (char *[]){path, NULL}, (char *[]){NULL});
        _exit(errno);
    }
    int status;
    return wait(&status) < 0 ? -1 : printf("%d", status);
}

static int call(const char *name, char *path, const char *other) {
    char text[256];
    int file;
#define IS(word) (strcmp(name, word) == 0)
    if (IS("read")) return (file = openat(base, path, 0)) < 0 ? -1 : show_text(text, read(file, text, 256));
    if (IS("list")) return show_listing(path);
    if (IS("stat")) return show_status(path, 0);
    if (IS("lstat")) return show_status(path, AT_SYMLINK_NOFOLLOW);
    if (IS("stat-base")) return show_status("", AT_EMPTY_PATH);
    if (IS("exists")) return syscall(SYS_faccessat, base, path, F_OK);
    if (IS("runs")) return syscall(SYS_faccessat, base, path, X_OK);
    if (IS("readlink")) return show_text(text, readlinkat(base, path, text, 256));
    if (IS("run")) return run(path);
    if (IS("cd")) return chdir(path);
    if (IS("base")) return (file = openat(base, path, O_PATH)) < 0 ? -1 : (base = dup2(file, BASE));
    if (IS("write")) return put(path, O_TRUNC);
    if (IS("append")) return put(path, O_APPEND);
    if (IS("create")) return put(path, O_EXCL);
    if (IS("truncate")) return truncate(path, 1);
    if (IS("chmod")) return syscall(SYS_fchmodat, base, path, 0755);
    if (IS("lock")) return syscall(SYS_fchmodat, base, path, 0);
    if (IS("unlink")) return unlinkat(base, path, 0);
    if (IS("rmdir")) return unlinkat(base, path, AT_REMOVEDIR);
    if (IS("mkdir")) return mkdirat(base, path, 0755);
    if (IS("symlink")) return symlinkat(path, base, other);
    if (IS("link")) return linkat(base, path, base, other, 0);
    if (IS("rename")) return renameat(base, path, base, other);
    if (IS("exchange")) return syscall(SYS_renameat2, base, path, base, other, EXCHANGE);
    _exit(99);
}

/* Each argument is a name and up to two paths, with colons between them. */
int main(int count, char **words) {
    for (int i = 1; i < count; i++) {
        char *name = strsep(&words[i], ":"), *path = strsep(&words[i], ":");
        printf(" (%d)\n", call(name, path, words[i]) < 0 ? errno : 0);
    }
}
