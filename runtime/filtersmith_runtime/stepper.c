/*
 * Takes one row from Python objects and returns an Estimate, several times sooner than ctypes
 * and numpy can. It is compiled once for each interpreter, and serves every filter.
 */
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

/* The members of the tuple that a step is bound to. */
enum { RUN, BATCH, Y, U, ESTIMATE, STD, KIND, NAMES, NAMES_KEY, STD_KEY };
#define OWN(member) PyTuple_GET_ITEM(self, member)
#define ARRAY(member) ((PyArrayObject *)OWN(member))

static int put(PyObject *number, PyArrayObject *row, npy_intp i)
{
    if (!PyFloat_Check(number))
        return 0;
    if (PyArray_TYPE(row) == NPY_FLOAT)
        ((float *)PyArray_DATA(row))[i] = (float)PyFloat_AS_DOUBLE(number);
    else
        ((double *)PyArray_DATA(row))[i] = PyFloat_AS_DOUBLE(number);
    return 1;
}

/* Returns 0 for anything but the plainest forms of a row, which leaves it to Python. */
static int fill(PyObject *given, PyArrayObject *row)
{
    const npy_intp size = PyArray_DIM(row, 0);
    if (PyArray_CheckExact(given)) {
        PyArrayObject *array = (PyArrayObject *)given;
        if (PyArray_DESCR(array) != PyArray_DESCR(row) || PyArray_NDIM(array) != 1
            || PyArray_DIM(array, 0) != size || !PyArray_IS_C_CONTIGUOUS(array))
            return 0;
        memcpy(PyArray_DATA(row), PyArray_DATA(array), PyArray_NBYTES(row));
        return 1;
    }
    if (PyList_CheckExact(given) || PyTuple_CheckExact(given)) {
        int plain = PySequence_Fast_GET_SIZE(given) == size;
        for (npy_intp i = 0; plain && i < size; ++i)
            plain = put(PySequence_Fast_GET_ITEM(given, i), row, i);
        return plain;
    }
    return given == Py_None ? size == 0 : size == 1 && put(given, row, 0);
}

/* Returns an Estimate; or None if no row was taken; or the status, if that is not OK. */
static PyObject *step(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    if (count != 2 || !fill(args[0], ARRAY(Y)) || !fill(args[1], ARRAY(U)))
        Py_RETURN_NONE;
    int (*run)(void *) = (int (*)(void *))PyLong_AsVoidPtr(OWN(RUN));
    const int status = run(PyLong_AsVoidPtr(OWN(BATCH)));
    if (status)
        return PyLong_FromLong(status);

    PyArrayObject *found = ARRAY(ESTIMATE);
    const npy_intp bytes = PyArray_NBYTES(found);
    Py_INCREF(PyArray_DESCR(found));
    PyObject *estimate = PyArray_NewFromDescr(
        (PyTypeObject *)OWN(KIND), PyArray_DESCR(found), 1, PyArray_DIMS(found), NULL, NULL, 0, NULL);
    if (!estimate)
        return NULL;
    memcpy(PyArray_DATA((PyArrayObject *)estimate), PyArray_DATA(found), bytes);
    PyObject *std = PyBytes_FromStringAndSize(PyArray_DATA(ARRAY(STD)), bytes);
    if (!std || PyObject_SetAttr(estimate, OWN(STD_KEY), std)
        || PyObject_SetAttr(estimate, OWN(NAMES_KEY), OWN(NAMES)))
        Py_CLEAR(estimate);
    Py_XDECREF(std);
    return estimate;
}

__attribute__((used)) PyObject *bindStep(PyObject *self)
{
    static PyMethodDef method = {"step", (PyCFunction)(void (*)(void))step, METH_FASTCALL, NULL};
    return _import_array() < 0 ? NULL : PyCFunction_NewEx(&method, self, NULL);
}
