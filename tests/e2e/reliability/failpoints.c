// Failpoints for an unchanged binary, loaded with LD_PRELOAD. Each is a file in $FAILPOINTS,
// which a test writes and removes while the server runs.
//
//   fail     "CALL ERRNO TEXT"  CALL (read, write or sync) fails on paths that hold TEXT.
//                               ENOSPC spares writes in place, and ERRNO 0 stalls instead.
//   crash    "CALL COUNT TEXT"  SIGKILL at the COUNTth such write (half done), rename or unlink.
//   clock    "SECONDS"          is added to the wall clock.
//   synced/                     keeps what fsync has promised: a file's bytes as data-INODE and
//                               a folder's names as names-INODE.
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int points = -1;
static int (*real_clock)(clockid_t, struct timespec *);

__attribute__((constructor)) static void start(void) {
    points = open(getenv("FAILPOINTS"), O_DIRECTORY | O_CLOEXEC);
}

static int load(const char *name, char text[static 256]) {
    int before = errno, file = openat(points, name, O_RDONLY | O_CLOEXEC);
    long length = file < 0 ? 0 : syscall(SYS_read, file, text, 255);
    if (file >= 0) close(file);
    text[length > 0 ? length : 0] = 0;
    errno = before;
    return length > 0;
}

// The number in the rule, if it is for this call and path, or else -1.
static int rule(const char *name, const char *call, const char *path) {
    char text[256], named[256], part[256];
    int number;
    int found = load(name, text) && sscanf(text, "%s %d %s", named, &number, part) == 3;
    return found && !strcmp(named, call) && strstr(path, part) ? number : -1;
}

static int is_last(const char *call, const char *path) {
    static atomic_int seen;
    int count = rule("crash", call, path);
    return count > 0 && ++seen >= count;
}

// Whether `file` is a plain one, apart from the log, and its path.
static int path_of(int file, char path[static PATH_MAX], struct stat *status) {
    char link[64];
    if (file <= 2 || fstat(file, status) || !S_ISREG(status->st_mode)) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t length = readlink(link, path, PATH_MAX - 1);
    path[length > 0 ? length : 0] = 0;
    return 1;
}

// `end` is where a write would end, or -1 if that is not known.
static int fails(const char *call, int file, off_t end) {
    char path[PATH_MAX];
    struct stat status;
    int error;
    if (!path_of(file, path, &status)) return 0;
    while ((error = rule("fail", call, path)) == 0) usleep(2000);
    if (error < 0 || (error == ENOSPC && end >= 0 && end <= status.st_size)) return 0;
    errno = error;
    return 1;
}

static int is_last_write(int file) {
    char path[PATH_MAX];
    struct stat status;
    return path_of(file, path, &status) && is_last("write", path);
}

ssize_t write(int file, const void *bytes, size_t length) {
    if (fails("write", file, -1)) return -1;
    int last = is_last_write(file);
    ssize_t written = syscall(SYS_write, file, bytes, last ? length / 2 : length);
    if (last) raise(SIGKILL);
    return written;
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t at) {
    if (fails("write", file, at + length)) return -1;
    int last = is_last_write(file);
    // The kernel can be interrupted only between pages.
    size_t torn = (at + length / 2) / 4096 * 4096;
    if (last) length = torn > (size_t)at ? torn - at : 0;
    ssize_t written = syscall(SYS_pwrite64, file, bytes, length, at);
    if (last) raise(SIGKILL);
    return written;
}

ssize_t pread64(int file, void *bytes, size_t length, off64_t at) {
    return fails("read", file, -1) ? -1 : syscall(SYS_pread64, file, bytes, length, at);
}

int rename(const char *from, const char *to) {
    if (is_last("rename", to)) raise(SIGKILL);
    return renameat(AT_FDCWD, from, AT_FDCWD, to);
}

int unlink(const char *path) {
    if (is_last("unlink", path)) raise(SIGKILL);
    return unlinkat(AT_FDCWD, path, 0);
}

// A link keeps the inode's number from being used again, and its unsynced bytes within reach.
static int pin(int synced, int folder, const char *name, ino_t inode) {
    char pinned[64];
    snprintf(pinned, sizeof pinned, "live-%lu", (unsigned long)inode);
    return !linkat(folder, name, synced, pinned, AT_SYMLINK_FOLLOW) || errno == EEXIST;
}

static int is_ours(const char *link) {
    char path[PATH_MAX], home[PATH_MAX];
    return realpath(link, path) && getcwd(home, sizeof home) && strstr(path, home) == path;
}

static void keep(int synced, int file) {
    char link[64], name[64];
    struct stat status;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    fstat(file, &status);
    int draft = openat(synced, "draft", O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (S_ISDIR(status.st_mode)) {
        // The folders above the server's own are synced too, and are no business of the test's.
        DIR *folder = is_ours(link) ? opendir(link) : NULL;
        for (struct dirent *entry; folder && (entry = readdir(folder));)
            if (entry->d_type == DT_REG && pin(synced, dirfd(folder), entry->d_name, entry->d_ino))
                dprintf(draft, "%lu %s\n", (unsigned long)entry->d_ino, entry->d_name);
        if (folder) closedir(folder);
    } else {
        int source = open(link, O_RDONLY | O_CLOEXEC);
        pin(synced, AT_FDCWD, link, status.st_ino);
        while (sendfile(draft, source, NULL, 1 << 30) > 0) {}
        close(source);
    }
    close(draft);
    const char *kind = S_ISDIR(status.st_mode) ? "names" : "data";
    snprintf(name, sizeof name, "%s-%lu", kind, (unsigned long)status.st_ino);
    renameat(synced, "draft", synced, name);
}

// No test cuts the real power, so nothing is really synced.
int fsync(int file) {
    static pthread_mutex_t alone = PTHREAD_MUTEX_INITIALIZER;
    if (fails("sync", file, -1)) return -1;
    int synced = openat(points, "synced", O_DIRECTORY | O_CLOEXEC);
    if (synced >= 0) {
        pthread_mutex_lock(&alone);
        keep(synced, file);
        pthread_mutex_unlock(&alone);
        close(synced);
    }
    return 0;
}

int fdatasync(int file) { return fsync(file); }

int clock_gettime(clockid_t clock, struct timespec *time) {
    char text[256];
    if (!real_clock) real_clock = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real_clock(clock, time);
    if (clock == CLOCK_REALTIME && load("clock", text)) time->tv_sec += atol(text);
    return result;
}
