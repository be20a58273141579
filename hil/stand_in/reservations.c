/* A reservation is a lock on a file, so that it holds between processes and goes with a killed one.
 * The file holds a count while the task lives: how many claims to refuse, should its process be killed. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "card.h"

static void leave_refusals(int file, int count) {
    lseek(file, 0, SEEK_SET);
    if (write(file, &count, sizeof count) != sizeof count) abort();
}

int32_t reserve(struct task *task) {
    char path[4096];
    int refusals = 0;
    if (task->reservation) return 0;
    int kind = task->kind == LINE_IN ? LINE : task->kind, own = kind == LINE || kind == COUNTER ? task->numbers[0] : 0;
    snprintf(path, sizeof path, "%s/reserved-%d-%d", setting("STAND_IN_FOLDER"), kind, own);
    int file = open_locked(path);
    if (file < 0) return -50103;
    if (read(file, &refusals, sizeof refusals) > 0 && refusals > 0) {
        leave_refusals(file, refusals - 1);
        return close(file), -50103;
    }
    leave_refusals(file, (int)setting_or("STAND_IN_LINGERS", 0));
    task->reservation = file;
    return 0;
}

void release(struct task *task) {
    if (!task->reservation) return;
    leave_refusals(task->reservation, 0);
    close(task->reservation);
}
