/* What the system and the device say about themselves. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "card.h"

/* With size 0, a getter answers with the size it needs. */
static int32_t give(const void *items, uint32_t count, size_t each, void *buffer, uint32_t size) {
    if (size == 0) return (int32_t)count;
    if (size < count) return each == 1 ? -200228 : -200229;
    memcpy(buffer, items, count * each);
    return 0;
}

int32_t give_text(const char *text, char *buffer, uint32_t size) { return give(text, strlen(text) + 1, 1, buffer, size); }

/* Only texts and arrays pass a size. */
#define SIZE(last) ({ va_list rest; va_start(rest, last); uint32_t size = va_arg(rest, uint32_t); va_end(rest); size; })
#define TEXT(text) give_text(text, value, SIZE(value))
#define ARRAY(type, ...) \
    give((type[]){__VA_ARGS__}, sizeof((type[]){__VA_ARGS__}) / sizeof(type), sizeof(type), value, SIZE(value))
#define SCALAR(type, number) (*(type *)value = (number), 0)

int is_model(const char *model) { return setting_is("STAND_IN_MODEL", model); }
int is_usb(void) { return is_model("usb") || is_model("usb6002"); }
int has_unipolar_outputs(void) { return is_model("usb"); }
int can_clock(void) { return !is_usb() && !is_model("cdaq"); }
static int has_modules(void) { return is_model("cdaq") || is_model("pxi"); }

const char *device_with(enum kind kind) {
    static __thread char names[3][64];
    int module = kind == AI ? 1 : kind == AO ? 2 : 3;
    snprintf(names[module - 1], sizeof names[0], has_modules() ? "%sMod%d" : "%s", DEVICE, module);
    return names[module - 1];
}

static int has(const char *device, enum kind kind) { return !strcasecmp(device, device_with(kind)); }

int is_device(const char *name) {
    return !strcasecmp(name, DEVICE) || has(name, AI) || has(name, AO) || has(name, LINE);
}

static const char *channels(const char *device, enum kind kind, const char *prefix, int count) {
    static char text[2048];
    *text = 0;
    for (int i = 0, used = 0; i < count && has(device, kind); i++)
        used += sprintf(text + used, "%s%s/%s%d", i ? ", " : "", device_with(kind), prefix, i);
    return text;
}

int32_t DAQmxGetSystemInfoAttribute(int32_t attribute, void *value, ...) {
    switch (attribute) {
    case 0x1272: return SCALAR(uint32_t, 26);
    case 0x1923: return SCALAR(uint32_t, 8);
    case 0x2F22: return SCALAR(uint32_t, 0);
    case 0x193B:
        if (has_modules()) {
            char names[256];
            snprintf(names, sizeof names, "%s, %s, %s, %s", DEVICE, device_with(AI), device_with(AO), device_with(LINE));
            return TEXT(names);
        }
        return TEXT(is_model("none") ? "" : DEVICE);
    }
    return -200197;
}

static int32_t category(const char *device) {
    if (is_model("cdaq")) return strcasecmp(device, DEVICE) ? 14659 : 14658;
    return is_usb() ? 14646 : is_model("m_series") ? 14643 : 15858;
}

int32_t DAQmxGetDeviceAttribute(const char *device, int32_t attribute, void *value, ...) {
    if (!is_device(device)) return -200220;
    if (refusal("GetDeviceAttribute")) return refusal("GetDeviceAttribute");
    switch (attribute) {
    case 0x0631: return TEXT(is_usb() ? "USB stand-in" : has_modules() ? "modular stand-in" : "PCIe stand-in");
    case 0x0632: return SCALAR(uint32_t, 0x1ABCDEF);
    case 0x22CA: return SCALAR(uint32_t, 1); /* simulated: so no log of it can pass for hardware */
    case 0x29A9: return SCALAR(int32_t, category(device));
    case 0x231E: return TEXT(channels(device, AI, "ai", 16));
    case 0x231F: return TEXT(channels(device, AO, "ao", 4));
    case 0x2320:
    case 0x2322: return TEXT(channels(device, LINE, "port0/line", 8));
    case 0x2324: return TEXT(channels(device, COUNTER, "ctr", 4));
    case 0x299F: return SCALAR(uint32_t, (uint32_t)setting_or("STAND_IN_COUNTER_BITS", 32));
    case 0x2FDE: return can_clock() ? ARRAY(int32_t, 10178, 10123, SINGLE_POINT) : ARRAY(int32_t, 10178, 10123);
    }
    if (has(device, AI)) switch (attribute) {
        case 0x298F: return SCALAR(uint32_t, 0);
        case 0x298D:
        case 0x298C: return SCALAR(double, 250e3);
        case 0x2FDC: return can_clock() ? ARRAY(int32_t, 10178, 10123, SINGLE_POINT) : ARRAY(int32_t, 10178, 10123);
        case 0x2990: return ARRAY(double, -1, 1, -5, 5, -10, 10);
        }
    if (has(device, AO)) switch (attribute) {
        case 0x2997: return SCALAR(double, 900e3);
        case 0x2FDD: return can_clock() ? ARRAY(int32_t, 10178, 10123, SINGLE_POINT) : -200197;
        case 0x299B: return has_unipolar_outputs() ? ARRAY(double, 0, 5) : ARRAY(double, -10, 10);
        }
    return -200197;
}

int32_t DAQmxGetPhysicalChanAttribute(const char *channel, int32_t attribute, void *value, ...) {
    int number;
    if (attribute != 0x2342 || sscanf(channel, "%*[^/]/ai%d", &number) != 1) return -200197;
    return SCALAR(int32_t, number < 8 ? 7 : 3); /* the upper eight are the lower eight's negative inputs */
}

int32_t DAQmxGetTaskAttribute(struct task *task, int32_t attribute, void *value, ...) {
    if (!valid(task)) return -200088;
    return attribute == 0x1276 ? TEXT("task") : -200452;
}

int32_t DAQmxGetErrorString(int32_t status, char *buffer, uint32_t size) {
    return snprintf(buffer, size, "The stand-in refuses."), 0;
}

int32_t DAQmxGetExtendedErrorInfo(char *buffer, uint32_t size) {
    return snprintf(buffer, size, "The stand-in refuses.\nCall: %s\n\nTask Name: task", last_call), 0;
}
