project('krptt', 'c', 'cython',
  version: '0.5.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
numpy_include = run_command(py, '-c', 'import numpy; print(numpy.get_include())',
                            check: true).stdout().strip()
checked = get_option('boundscheck')

cython_args = [
  '-X', 'language_level=3,cdivision=True,wraparound=False,binding=False,auto_pickle=False',
  '-X', 'boundscheck=@0@,initializedcheck=@0@'.format(checked ? 'True' : 'False'),
]
c_args = [
  '-I' + numpy_include,
  '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION',
  '-DKRPTT_CHECKED=@0@'.format(checked.to_int()),
]
cc = meson.get_compiler('c')
# Cython emits converters for structs that never reach Python.
c_args += cc.get_supported_arguments('-Wno-unused-function')
libm = cc.find_library('m', required: false)
# On Windows there is no pool, and the BLAS keeps its own threads.
threads = host_machine.system() == 'windows' ? [] : dependency('threads')

kernels = 'src/krptt/_kernels'
# The vector kernels are compiled once per instruction set, and chosen at run time.
levels = {'none': []}
# GCC on Windows spills vectors to a stack that is not aligned for them (its bug 54412).
unaligned = host_machine.system() in ['windows', 'cygwin'] and cc.get_id() == 'gcc'
safe = unaligned ? ['-Wa,-muse-unaligned-vector-move'] : []
if (host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
    and cc.has_multi_arguments(safe + ['-mavx512f']))
  levels += {
    'avx2': safe + ['-DKRPTT_AVX2', '-mavx2', '-mfma'],
    'avx512': safe + ['-DKRPTT_AVX512', '-mavx512f', '-mfma'],
  }
  c_args += '-DKRPTT_HAS_VECTORS'
endif
tables = []
foreach level, flags : levels
  tables += static_library(level, kernels / 'simd/kernels.c',
    c_args: flags + ['-DTABLE=krptt_' + level],
    gnu_symbol_visibility: 'hidden',
  )
endforeach

# MinGW would make the module need DLLs of its own, which no user has.
link_args = host_machine.system() == 'windows' and cc.get_id() == 'gcc' ? ['-static'] : []

py.extension_module('native',
  [kernels / 'native.pyx', kernels / 'threads/pool.c', kernels / 'simd/choice.c'],
  cython_args: cython_args,
  c_args: c_args,
  include_directories: kernels,
  link_with: tables,
  link_args: link_args,
  dependencies: [libm, threads],
  limited_api: '3.11',
  subdir: 'krptt/_kernels',
  install: true,
)

# A checkout that has been imported from holds compiled Python, which must not be installed.
caches = run_command(py, '-c', '''
import pathlib
for path in pathlib.Path("src/krptt").rglob("__init__.py"):
    print((path.parent / "__pycache__").relative_to("src/krptt").as_posix())
''', check: true).stdout().split()
install_subdir('src/krptt', install_dir: py.get_install_dir(), install_tag: 'python-runtime',
  exclude_directories: caches,
)
