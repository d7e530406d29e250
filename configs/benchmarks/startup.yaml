cores: 2
repeats: 5
command: query drug Pain --at 0.5,1,2,3,4,5,6 --observe Hungry=no@1 --observe Drowsy=yes@3
