/* Tasks: their channels, timing and states. */
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "card.h"

#define MOST_TASKS 32

static struct task tasks[MOST_TASKS]; /* the first free one is taken, so handles are reused as NI's are */
static char last_channel[64];

int valid(const struct task *task) { return task >= tasks && task < tasks + MOST_TASKS && task->used; }

int32_t StandInOpenTasks(void) {
    int count = 0;
    for (int i = 0; i < MOST_TASKS; i++) count += tasks[i].used;
    return count;
}

int has_clocked_counter(void) {
    for (int i = 0; i < MOST_TASKS; i++)
        if (tasks[i].used && tasks[i].kind == COUNTER && tasks[i].clocked) return 1;
    return 0;
}

int32_t DAQmxCreateTask(const char *name, struct task **handle) {
    ENTER(NULL);
    for (*handle = tasks; (*handle)->used; ++*handle)
        if (*handle == tasks + MOST_TASKS - 1) abort();
    **handle = (struct task){.used = 1, .read_mode = SLEEP, .wait_mode = INTERRUPT};
    return 0;
}

/* Gives its number, or an error. */
static int32_t find_channel(enum kind kind, const char *name, const char *form, int count) {
    char device[64] = "";
    int number = -1, end = 0;
    if (sscanf(name, "%63[^/]", device) != 1 || !is_device(device) || !strchr(name, '/')) return -200220;
    const char *channel = name + strlen(device) + 1;
    sscanf(channel, form, &number, &end);
    return strcasecmp(device, device_with(kind)) || number < 0 || number >= count || channel[end] ? -200170 : number;
}

static int32_t add_channel(struct task *task, enum kind kind, const char *name, const char *form, int count) {
    int32_t number = task->kind != EMPTY && task->kind != kind ? -200559 : find_channel(kind, name, form, count);
    if (number < 0) return number;
    if (task->count && kind == COUNTER) return -200147;
    if (task->count && kind != AI && kind != AO) return -200523; /* the scalar calls take one channel */
    for (int i = 0; i < task->count; i++)
        if (task->numbers[i] == number) return -200489;
    task->kind = kind, task->numbers[task->count++] = number;
    snprintf(last_channel, sizeof last_channel, "%s", name);
    return 0;
}

int32_t DAQmxCreateAIVoltageChan(struct task *task, const char *physical, const char *name, int32_t terminal,
                                 double low, double high, int32_t units, const char *scale) {
    ENTER_TASK(task);
    task->low[task->count] = low, task->high[task->count] = high, task->terminals[task->count] = terminal;
    return add_channel(task, AI, physical, "ai%d%n", 16);
}

int32_t DAQmxCreateAOVoltageChan(struct task *task, const char *physical, const char *name, double low, double high,
                                 int32_t units, const char *scale) {
    ENTER_TASK(task);
    task->low[task->count] = low, task->high[task->count] = high;
    return add_channel(task, AO, physical, "ao%d%n", 4);
}

int32_t DAQmxCreateDOChan(struct task *task, const char *lines, const char *name, int32_t grouping) {
    ENTER_TASK(task);
    return add_channel(task, LINE, lines, "port0/line%d%n", 8);
}

int32_t DAQmxCreateDIChan(struct task *task, const char *lines, const char *name, int32_t grouping) {
    ENTER_TASK(task);
    return add_channel(task, LINE_IN, lines, "port0/line%d%n", 8);
}

int32_t DAQmxCreateCIAngEncoderChan(struct task *task, const char *counter, const char *name, int32_t decoding,
                                    uint32_t z_index, double z_value, int32_t z_phase, int32_t units, uint32_t pulses,
                                    double angle, const char *scale) {
    ENTER_TASK(task);
    if (decoding != 10092 || units != 10304 || z_index) return -200077; /* only X4 in ticks is modelled */
    return add_channel(task, COUNTER, counter, "ctr%d%n", 4);
}

int32_t DAQmxInternalGetLastCreatedChan(char *buffer, uint32_t size) { return give_text(last_channel, buffer, size); }

int32_t DAQmxCreateWatchdogTimerTaskEx(const char *device, const char *name, struct task **handle, double timeout) {
    if (!is_device(device)) return -200220;
    if (!can_clock() || is_model("m_series") || strcasecmp(device, device_with(LINE))) return -200662;
    int32_t status = DAQmxCreateTask(name, handle);
    if (!status) (*handle)->kind = WATCHDOG, (*handle)->timeout_ns = llround(timeout * 1e9);
    return status;
}

int32_t DAQmxCfgWatchdogDOExpirStates(struct task *task, const char *lines, const int32_t *states, uint32_t count) {
    ENTER_TASK(task);
    char *names = strdup(lines), *rest;
    for (char *name = strtok_r(names, ",", &rest); name; name = strtok_r(NULL, ",", &rest)) {
        char *last = strchr(name, ':'); /* the package joins neighbours, as line2:3 */
        if (last) *last++ = 0;
        int32_t first = find_channel(LINE, name + strspn(name, " "), "port0/line%d%n", 8), end = last ? atoi(last) : first;
        if (first < 0 || end > 7) task->mistake = first < 0 ? first : -200170;
        for (int i = 0; !task->mistake && i <= abs(end - first) && task->count < (int)count; i++, task->count++)
            task->numbers[task->count] = first + (end < first ? -i : i), task->expired_levels[task->count] = states[task->count] != 10214;
    }
    free(names);
    if (!task->mistake && task->count != (int)count) task->mistake = -200077;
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
    char ai_clock[96];
    snprintf(ai_clock, sizeof ai_clock, "/%s/ai/SampleClock", device_with(AI));
    task->from_ai_clock = source && !strcasecmp(source, ai_clock);
    task->rate = TIMEBASE / round(TIMEBASE / rate);
    return source && *source && !task->from_ai_clock ? -89120 : 0;
}

int32_t DAQmxSetRealTimeConvLateErrorsToWarnings(struct task *task, uint32_t on) {
    SETTER(task);
    task->warns = on, task->set_late = 1;
    return 0;
}

int32_t DAQmxSetRealTimeWaitForNextSampClkWaitMode(struct task *task, int32_t mode) {
    SETTER(task);
    task->wait_mode = mode, task->set_wait = 1;
    return 0;
}

int32_t DAQmxSetReadAttribute(struct task *task, int32_t attribute, ...) {
    SETTER(task);
    va_list rest;
    va_start(rest, attribute);
    task->read_mode = va_arg(rest, int32_t), task->set_read = 1;
    va_end(rest);
    return attribute == 0x2232 ? 0 : -200452;
}

int32_t DAQmxResetRealTimeConvLateErrorsToWarnings(struct task *task) {
    SETTER(task);
    return task->warns = task->set_late = 0;
}

int32_t DAQmxResetRealTimeWaitForNextSampClkWaitMode(struct task *task) {
    SETTER(task);
    return task->wait_mode = INTERRUPT, task->set_wait = 0;
}

int32_t DAQmxResetReadAttribute(struct task *task, int32_t attribute) {
    SETTER(task);
    return attribute != 0x2232 ? -200452 : (task->read_mode = SLEEP, task->set_read = 0);
}

int32_t DAQmxGetTimingAttribute(struct task *task, int32_t attribute, double *value, ...) {
    ENTER_TASK(task);
    *value = attribute == 0x22C9 ? FASTEST_CONVERSION : task->rate;
    return attribute == 0x1344 || attribute == 0x22C9 ? 0 : -200452;
}

int32_t DAQmxSetTimingAttribute(struct task *task, int32_t attribute, ...) {
    SETTER(task);
    va_list rest;
    va_start(rest, attribute);
    task->convert_rate = va_arg(rest, double);
    va_end(rest);
    return attribute == 0x1848 && task->kind == AI ? 0 : -200452;
}

/* Only the digital filters: whether each is on, and its width. */
int32_t DAQmxSetChanAttribute(struct task *task, const char *channel, int32_t attribute, ...) {
    SETTER(task);
    int of_line = task->kind == LINE_IN, of_counter = task->kind == COUNTER, input_b = attribute >= 0x2200;
    int32_t status = 0;
    va_list rest;
    va_start(rest, attribute);
    if (of_line ? attribute == 0x21D6 : of_counter && (attribute == 0x21FB || attribute == 0x2200))
        task->filtered[input_b] = va_arg(rest, uint32_t);
    else if (of_line ? attribute == 0x21D7 : of_counter && (attribute == 0x21FC || attribute == 0x2201))
        task->filter_widths[input_b] = va_arg(rest, double);
    else
        status = -200452;
    va_end(rest);
    return status;
}

static int is_unsupported(const char *name) { return strstr(setting("STAND_IN_UNSUPPORTED") ?: "", name) != NULL; }

/* Port 0 of an X Series card has three fixed filters. */
static int is_line_filter(double width) {
    return fabs(width / 160e-9 - 1) < 1e-6 || fabs(width / 10.24e-6 - 1) < 1e-6 || fabs(width / 5.12e-3 - 1) < 1e-6;
}

/* As on a card, mistakes in the settings show only here. */
static int32_t verify(const struct task *task) {
    for (int i = 0; i < task->count; i++) {
        double low = task->low[i], high = task->high[i];
        if (task->kind == AI && (low < -10 || high > 10)) return -200077;
        if (task->kind == AO && (low < (has_unipolar_outputs() ? 0 : -10) || high > (has_unipolar_outputs() ? 5 : 10))) return -200077;
    }
    if ((task->set_late && is_unsupported("late")) || (task->set_wait && is_unsupported("wait"))) return -200452;
    if (task->set_read && is_unsupported("read")) return -200923;
    if (task->kind == LINE_IN && task->filtered[0] && !is_line_filter(task->filter_widths[0])) return -200077;
    if (task->convert_rate > FASTEST_CONVERSION * (1 + 1e-9)) return -200077;
    if (task->clocked && task->kind == COUNTER && !task->from_ai_clock) return -200303; /* it has no clock of its own */
    if (task->clocked && task->kind == AI && task->rate * task->count > 250e3) return -200081;
    if (task->clocked && !can_clock()) return -200077;
    if (task->clocked && task->rate > 100e3) return -201410;
    int mixed = (task->read_mode == INTERRUPT) != (task->wait_mode == INTERRUPT);
    if (task->clocked && task->kind == AI && mixed && !setting_is("STAND_IN_MIXED_WAITS", "allowed")) return -200988;
    return task->mistake;
}

int32_t commit(struct task *task) {
    int32_t status = verify(task);
    return status ? status : reserve(task);
}

int32_t start(struct task *task) {
    if (task->running) return 0;
    int32_t status = commit(task);
    if (!status && task->kind == WATCHDOG) status = start_watchdog(task);
    if (status) return status;
    if (setting("STAND_IN_THREADS")) run_listing_thread();
    task->running = 1;
    task->waits = task->ended = 0;
    task->last_edge = task->read_edge = 0, task->write_edge = -1;
    if (task->kind == COUNTER) start_counter(task);
    if (task->kind == AI) start_clock(task);
    return 0;
}

static void stop(struct task *task) {
    if (task->running) stop_clock(task), stop_watchdog(task);
    task->running = 0;
}

int32_t DAQmxTaskControl(struct task *task, int32_t action) {
    ENTER_TASK(task);
    return action == 2 ? verify(task) : action == 3 ? commit(task) : -200077;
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
    release(task);
    task->used = 0;
    return 0;
}
