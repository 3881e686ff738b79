/* The module _batches: many datagrams for one system call, and for one release of the GIL.
 * batches.py defines what the functions do. Only Linux has these calls. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#ifdef __linux__
#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>

enum { MOST_DATAGRAMS = 64 };

static void point(struct mmsghdr *message, struct iovec *vector, char *start, size_t length)
{
    *vector = (struct iovec){.iov_base = start, .iov_len = length};
    *message = (struct mmsghdr){.msg_hdr = {.msg_iov = vector, .msg_iovlen = 1}};
}

typedef union {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(struct timeval))];
} Stamp;

/* The datagram, and the seconds since it arrived, or None if the socket does not say. */
static PyObject *arrival(struct mmsghdr *message, const struct timeval *now)
{
    const char *start = message->msg_hdr.msg_iov->iov_base;
    struct cmsghdr *stamp = CMSG_FIRSTHDR(&message->msg_hdr);
    struct timeval then;
    if (!stamp || stamp->cmsg_level != SOL_SOCKET || stamp->cmsg_len != CMSG_LEN(sizeof then))
        return Py_BuildValue("y#O", start, (Py_ssize_t)message->msg_len, Py_None);
    memcpy(&then, CMSG_DATA(stamp), sizeof then);
    double age = (double)(now->tv_sec - then.tv_sec) + (double)(now->tv_usec - then.tv_usec) / 1e6;
    return Py_BuildValue("y#d", start, (Py_ssize_t)message->msg_len, age);
}

static PyObject *receive(PyObject *module, PyObject *arguments)
{
    PyObject *socket;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(arguments, "On:receive", &socket, &length))
        return NULL;
    int descriptor = PyObject_AsFileDescriptor(socket);
    if (descriptor < 0)
        return NULL;
    if (length < 1 || length > 1 << 16)
        return PyErr_Format(PyExc_ValueError, "no datagram has %zd bytes", length);
    char *buffer = PyMem_Malloc(MOST_DATAGRAMS * (size_t)length);
    if (!buffer)
        return PyErr_NoMemory();
    struct mmsghdr messages[MOST_DATAGRAMS];
    struct iovec vectors[MOST_DATAGRAMS];
    Stamp stamps[MOST_DATAGRAMS];
    for (int i = 0; i < MOST_DATAGRAMS; i++) {
        point(&messages[i], &vectors[i], buffer + i * length, (size_t)length);
        messages[i].msg_hdr.msg_control = &stamps[i];
        messages[i].msg_hdr.msg_controllen = sizeof stamps[i];
    }
    /* It never waits, and getting the GIL back could take longer than the call. */
    int count = recvmmsg(descriptor, messages, MOST_DATAGRAMS, MSG_DONTWAIT, NULL);
    struct timeval now;
    gettimeofday(&now, NULL);
    PyObject *datagrams = PyList_New(count < 0 ? 0 : count);
    for (int i = 0; datagrams && i < count; i++) {
        PyObject *datagram = arrival(&messages[i], &now);
        if (!datagram || PyList_SetItem(datagrams, i, datagram) < 0)
            Py_CLEAR(datagrams);
    }
    PyMem_Free(buffer);
    return datagrams;
}

static PyObject *stamp_arrivals(PyObject *module, PyObject *socket)
{
    int descriptor = PyObject_AsFileDescriptor(socket), on = 1;
    if (descriptor < 0)
        return NULL;
    setsockopt(descriptor, SOL_SOCKET, SO_TIMESTAMP, &on, sizeof on); /* Ages are optional. */
    Py_RETURN_NONE;
}

static PyObject *send_some(PyObject *module, PyObject *arguments)
{
    PyObject *socket, *datagrams;
    if (!PyArg_ParseTuple(arguments, "OO!:send", &socket, &PyTuple_Type, &datagrams))
        return NULL;
    int descriptor = PyObject_AsFileDescriptor(socket);
    if (descriptor < 0)
        return NULL;
    struct mmsghdr messages[MOST_DATAGRAMS];
    struct iovec vectors[MOST_DATAGRAMS];
    unsigned count = 0;
    for (; count < MOST_DATAGRAMS && count < PyTuple_Size(datagrams); count++) {
        char *start;
        Py_ssize_t length;
        if (PyBytes_AsStringAndSize(PyTuple_GetItem(datagrams, count), &start, &length) < 0)
            return NULL;
        point(&messages[count], &vectors[count], start, (size_t)length);
    }
    int sent = sendmmsg(descriptor, messages, count, MSG_DONTWAIT);
    return sent < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(sent);
}
#endif

static PyMethodDef functions[] = {
#ifdef __linux__
    {"stamp_arrivals", stamp_arrivals, METH_O, NULL},
    {"receive", receive, METH_VARARGS, NULL},
    {"send", send_some, METH_VARARGS, NULL},
#endif
    {0},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_batches", .m_methods = functions};

PyMODINIT_FUNC PyInit__batches(void)
{
    return PyModule_Create(&definition);
}
