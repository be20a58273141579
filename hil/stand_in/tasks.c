/* Tasks: their channels, timing, states and reservations. */
#include <fcntl.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "card.h"

#define MOST_TASKS 16

static struct task tasks[MOST_TASKS]; /* the first free one is taken, so handles are reused as NI's are */
static char last_channel[64];

int valid(const struct task *task) { return task >= tasks && task < tasks + MOST_TASKS && task->used; }

int32_t StandInOpenTasks(void) {
    int count = 0;
    for (int i = 0; i < MOST_TASKS; i++) count += tasks[i].used;
    return count;
}

int32_t DAQmxCreateTask(const char *name, struct task **handle) {
    ENTER(NULL);
    for (*handle = tasks; (*handle)->used; ++*handle)
        if (*handle == tasks + MOST_TASKS - 1) abort();
    **handle = (struct task){.used = 1, .read_mode = 12547, .wait_mode = 12523};
    return 0;
}

static int32_t add_channel(struct task *task, enum kind kind, const char *name, const char *form, int count) {
    int number = -1, end = 0;
    if (task->kind != EMPTY) return -200559;
    if (strncmp(name, DEVICE "/", sizeof DEVICE)) return -200220;
    sscanf(name + sizeof DEVICE, form, &number, &end);
    if (number < 0 || number >= count || name[sizeof DEVICE + end]) return -200170;
    task->kind = kind;
    snprintf(task->channel, sizeof task->channel, "%s", name);
    strcpy(last_channel, task->channel);
    return 0;
}

int32_t DAQmxCreateAIVoltageChan(struct task *task, const char *physical, const char *name, int32_t terminal,
                                 double low, double high, int32_t units, const char *scale) {
    ENTER_TASK(task);
    task->low = low, task->high = high;
    return add_channel(task, AI, physical, "ai%d%n", 16);
}

int32_t DAQmxCreateAOVoltageChan(struct task *task, const char *physical, const char *name, double low, double high,
                                 int32_t units, const char *scale) {
    ENTER_TASK(task);
    task->low = low, task->high = high;
    return add_channel(task, AO, physical, "ao%d%n", 2);
}

int32_t DAQmxCreateDOChan(struct task *task, const char *lines, const char *name, int32_t grouping) {
    ENTER_TASK(task);
    return add_channel(task, LINE, lines, "port0/line%d%n", 8);
}

int32_t DAQmxInternalGetLastCreatedChan(char *buffer, uint32_t size) { return give_text(last_channel, buffer, size); }

int32_t DAQmxCreateWatchdogTimerTaskEx(const char *device, const char *name, struct task **handle, double timeout) {
    if (is_usb()) return -200662;
    int32_t status = DAQmxCreateTask(name, handle);
    if (!status) (*handle)->kind = WATCHDOG, (*handle)->timeout_ns = llround(timeout * 1e9);
    return status;
}

int32_t DAQmxCfgWatchdogDOExpirStates(struct task *task, const char *lines, const int32_t *states, uint32_t count) {
    ENTER_TASK(task);
    if (count == 1 && states[0] == 10214) snprintf(task->channel, sizeof task->channel, "%s", lines);
    return 0;
}

#define SETTER(task)  \
    ENTER_TASK(task); \
    if (task->running) return -200557

int32_t DAQmxCfgSampClkTiming(struct task *task, const char *source, double rate, int32_t edge, int32_t mode,
                              uint64_t samples) {
    SETTER(task);
    if (mode != SINGLE_POINT || samples != 1) return -200077; /* a buffer would be dead time: not modelled */
    task->clocked = 1;
    task->from_ai_clock = source && !strcmp(source, "/" DEVICE "/ai/SampleClock");
    task->rate = TIMEBASE / round(TIMEBASE / rate);
    return source && *source && !task->from_ai_clock ? -89120 : 0;
}

int32_t DAQmxSetRealTimeConvLateErrorsToWarnings(struct task *task, uint32_t on) {
    SETTER(task);
    task->warns = on;
    return 0;
}

int32_t DAQmxSetRealTimeWaitForNextSampClkWaitMode(struct task *task, int32_t mode) {
    SETTER(task);
    task->wait_mode = mode;
    return 0;
}

int32_t DAQmxSetReadAttribute(struct task *task, int32_t attribute, ...) {
    SETTER(task);
    va_list rest;
    va_start(rest, attribute);
    task->read_mode = va_arg(rest, int32_t);
    va_end(rest);
    return attribute == 0x2232 ? 0 : -200452;
}

int32_t DAQmxGetTimingAttribute(struct task *task, int32_t attribute, double *value, ...) {
    ENTER_TASK(task);
    *value = task->rate;
    return attribute == 0x1344 ? 0 : -200452;
}

/* As on a card, mistakes in the settings show only here. */
static int32_t commit(struct task *task) {
    char path[4096];
    if (task->kind == AI && (task->low < -10 || task->high > 10)) return -200077;
    if (task->kind == AO && (task->low < (is_usb() ? 0 : -10) || task->high > (is_usb() ? 5 : 10))) return -200077;
    if (task->clocked && is_usb()) return -200077;
    if (task->clocked && task->rate > 100e3) return -201410;
    if (task->clocked && task->kind == AI && (task->read_mode == 12523) != (task->wait_mode == 12523)) return -200988;
    if (task->reservation) return 0;
    /* A lock on a file, so that it holds between processes and goes with a killed one. */
    snprintf(path, sizeof path, "%s/reserved-%d", getenv("STAND_IN_FOLDER"), task->kind);
    int file = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (flock(file, LOCK_EX | LOCK_NB)) return close(file), -50103;
    task->reservation = file;
    return 0;
}

int32_t start(struct task *task) {
    int32_t status = task->running ? 0 : commit(task);
    if (status || task->running) return status;
    task->running = 1;
    task->waits = 0;
    task->last_edge = task->read_edge = 0, task->write_edge = -1;
    start_clock(task);
    return 0;
}

static void stop(struct task *task) {
    if (task->running) stop_clock(task);
    task->running = 0;
}

int32_t DAQmxTaskControl(struct task *task, int32_t action) {
    ENTER_TASK(task);
    return action == 3 ? commit(task) : -200077;
}

int32_t DAQmxStartTask(struct task *task) {
    ENTER_TASK(task);
    return start(task);
}

int32_t DAQmxStopTask(struct task *task) {
    ENTER_TASK(task);
    stop(task);
    return 0;
}

int32_t DAQmxClearTask(struct task *task) {
    ENTER_TASK(task);
    stop(task);
    if (task->reservation) close(task->reservation);
    task->used = 0;
    return 0;
}
